#!/bin/sh
# Installs the Debian packages of the named groups that are missing.
# Usage: install-packages.sh GROUP...
set -eu

packages_of() {
    case $1 in
    build) echo gcc g++ libc6-dev pkg-config libdnnl-dev libhdf5-dev libjansson-dev libyaml-dev \
        libpng-dev zlib1g-dev libzip-dev libcairo2-dev fonts-dejavu-core libjpeg-dev liblapacke-dev \
        libopenblas0-serial libblosc-dev libchipmunk-dev libgif-dev libwebp-dev libtiff-dev \
        libexif-dev libstb-dev libarchive-dev ;;
    quickstart) echo dataset-fashion-mnist openmpi-bin ;;
    download) echo curl ca-certificates ;;
    test) echo libcmocka-dev openmpi-bin time python3 locales curl ;;
    slurm) echo slurm-wlm munge openmpi-bin libpmix-dev iproute2 python3 ;;
    hosts) echo openmpi-bin iproute2 nftables gdb procps python3 ;;
    lint) echo clang-format clang-tidy libomp-dev ;;
    fuzz) echo clang libclang-rt-dev libomp-dev python3 ;;
    aarch64) echo gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user ;;
    bundle) echo patchelf xz-utils ;;
    test-bundle) echo debootstrap dataset-fashion-mnist openmpi-bin mpich ;;
    deb) echo dpkg-dev ;;
    python) echo python3 python3-venv ;;
    *) echo "install-packages.sh: no group is called '$1'" >&2 && exit 2 ;;
    esac
}

wanted=
for group; do wanted="$wanted $(packages_of "$group")"; done

if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian or Ubuntu. If the build fails, install the equivalents of:$wanted" >&2
    exit 0
fi

missing=
for package in $wanted; do
    dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep -q 'ok installed' ||
        missing="$missing $package"
done
[ -n "$missing" ] || exit 0

as_root=
if [ "$(id -u)" != 0 ]; then
    if ! command -v sudo >/dev/null; then
        echo "These packages are missing. Install them as root: apt-get install$missing" >&2
        echo "Going on without them." >&2
        exit 0
    fi
    as_root=sudo
fi

echo "Installing$missing" >&2
# $missing is a list of words. What is still missing afterwards, the build names.
$as_root apt-get update -qq >&2 || true
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >&2 ||
    echo "They could not be installed. Going on without them." >&2
