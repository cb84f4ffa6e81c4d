#!/usr/bin/env bash
# Adds to an installed tree all that it loads, and packs it. It takes licences from dpkg's files.
# Usage: bundle.sh TREE ARCHIVE MOST-MIB
set -euo pipefail
tree=$(realpath "$1") archive=$2 most=$3
private=$tree/lib/uaflow notices=$tree/share/doc/uaflow/licences
program=$tree/bin/uaflow library=$(realpath "$tree/lib/libuaflow.so")

fail() { echo "bundle.sh: $*" >&2 && exit 1; }
for tool in patchelf xz dpkg-query; do
    command -v $tool >/dev/null || fail "$tool is missing: a bundle is made on Debian or Ubuntu"
done

# dpkg knows a file under /lib or under /usr/lib, though the two are one folder.
package_of() {
    local file
    file=$(realpath "$1")
    { dpkg-query -S "$file" || dpkg-query -S "${file#/usr}"; } 2>/dev/null | sed -n '1s/: .*//p' ||
        fail "no package holds $1, so its licence is unknown"
}

# carry FILE TO: copies a file and its notice, unless it is part of glibc.
carry() {
    local package
    package=$(package_of "$1")
    [[ $package != libc6:* ]] || return 0
    install -D -m 644 "$1" "$2"
    install -D -m 644 "/usr/share/doc/${package%:*}/copyright" "$notices/${package%:*}.txt"
    dpkg-query -W -f "${2##*/}"'\t${Package}.txt\t${source:Package} ${source:Version}\n' "$package" \
        >>"$notices/index"
}

# MPI and NVIDIA's libraries are opened at run time, so ldd does not list them.
loaded=$(ldd "$program" "$library")
! grep 'not found' <<<"$loaded" || fail "a library is missing"
while read -r name file; do
    carry "$file" "$private/$name"
done < <(sed -n 's/^\t\(.*\) => \(.*\) (0x.*/\1 \2/p' <<<"$loaded" | sort -u)

# plot/canvas.c looks for these.
fonts=/usr/share/fonts/truetype/dejavu
carry $fonts/DejaVuSans.ttf "$tree/share/uaflow/bundled-fonts/regular.ttf"
carry $fonts/DejaVuSans-Bold.ttf "$tree/share/uaflow/bundled-fonts/bold.ttf"
# stb is compiled in, so ldd does not list it.
cp /usr/share/doc/libstb-dev/copyright "$notices/libstb-dev.txt"
cp -rL /usr/share/common-licenses "$notices"

# Unlike a RUNPATH, an RPATH comes before LD_LIBRARY_PATH, on which a cluster has other versions.
strip --strip-unneeded "$program" "$library"
patchelf --force-rpath --set-rpath '$ORIGIN/../lib/uaflow' "$program"
patchelf --force-rpath --set-rpath '$ORIGIN/uaflow' "$library"
for file in "$private"/*; do
    [ -z "$(patchelf --print-rpath "$file")" ] || patchelf --remove-rpath "$file"
done

# The static library would need the development files of all the others.
rm "$tree/lib/libuaflow.a"
sed -i -e 's|^prefix=.*|prefix=${pcfiledir}/../..|' -e 's|^libdir=.*|libdir=${prefix}/lib|' \
    -e 's|^Libs:.*|Libs: -L${libdir} -Wl,-rpath,${libdir},-rpath-link,${libdir}/uaflow -luaflow|' \
    -e '/^Libs.private/d' "$tree/lib/pkgconfig/uaflow.pc"

glibc=$(objdump -p "$program" "$library" "$private"/* | grep -o 'GLIBC_[0-9.]\+' | sort -V | tail -n 1)
system=$(. /etc/os-release && echo "$PRETTY_NAME")
cat >"$tree/README.txt" <<END
This is uaflow, with the libraries and fonts that it needs. Keep the folder whole, anywhere, and run
bin/uaflow. It needs glibc ${glibc#GLIBC_} or later. MPI and NVIDIA's driver, cuBLAS, cuDNN and NCCL are
taken from the machine if they are there. With a GPU, run \`bin/uaflow gpu-report\` first.

The manual is in share/doc/uaflow, and the licences are in share/doc/uaflow/licences.
END
cat >"$notices/README.txt" <<END
uaflow's own licence is ../LICENSE. It contains stb's BMP decoder (libstb-dev.txt).
A build with CUDA contains NVIDIA's static CUDA runtime, under
the CUDA Toolkit's licence: https://docs.nvidia.com/cuda/eula/

The files below come from the packages of $system, whose archive has their sources.
They are shared libraries and fonts, and may be replaced. Their notices refer to common-licenses/.

$({ printf 'file\tnotice\tsource package\n' && cat "$notices/index"; } | expand -t 28,56)
END
rm "$notices/index"

# The program and the library are nearly the same bytes. Side by side, xz stores them once.
echo "Packing $archive" >&2
name=${tree##*/}
(cd "$tree/.." && printf '%s\n' "$name" "$name/bin" "$name/lib" "$name/bin/uaflow" "$name/lib/${library##*/}" &&
    find "$name" | LC_ALL=C sort) | awk '!seen[$0]++' |
    tar -c -C "$tree/.." --no-recursion --owner=0 --group=0 --numeric-owner --mode=go-w,a+rX -T - |
    XZ_OPT=${XZ_OPT:---lzma2=preset=3,dict=64MiB} xz >"$archive.partial"
bytes=$(stat -c %s "$archive.partial") size=$(numfmt --to=iec-i --suffix=B --format=%.1f "$bytes")
if ((bytes > most << 20)); then
    rm "$archive.partial"
    fail "the archive has $size, and may have at most $most MiB"
fi
mv "$archive.partial" "$archive"
"$program" --version
echo "$archive: $size, for glibc ${glibc#GLIBC_} or later"
