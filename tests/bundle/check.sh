#!/usr/bin/env bash
# Tries a bundle in a bare Debian root, as a user who is not root, and then here on two ranks.
# The root is kept in FOLDER/root for the next time, and so are the pictures, to be looked at.
# Usage, as root: [MIRROR=url] [MPICH_RUN=program] check.sh ARCHIVE FOLDER
set -euo pipefail
archive=$1 folder=$(realpath -m "$2")
root=$folder/root home='/home/a user'
here=$root$home bundle="my tools/$(basename "$archive" .tar.xz)"
export OMP_WAIT_POLICY=passive

fail() { echo "FAILED: $*" >&2 && exit 1; }
[ "$(id -u)" = 0 ] || fail "debootstrap and chroot need root"

# refused WORDS COMMAND...
refused() {
    local said
    ! said=$("${@:2}" 2>&1) || fail "this should have failed: ${*:2}"
    [[ $said == *"$1"* ]] || fail "expected \"$1\" from ${*:2}, got: $said"
    grep -m 1 -F "$1" <<<"$said"
}

# /proc is mounted for this command alone. No GPU's device is there.
bare() {
    unshare --mount sh -c 'mount -t proc proc "$0/proc" && exec "$@"' "$root" \
        chroot --userspec=1000:1000 "$root" env -i -C "$home" HOME="$home" PATH=/usr/bin:/bin \
        OMP_WAIT_POLICY=passive "$@"
}

if [ ! -e "$folder/root-is-whole" ]; then
    mkdir -p "$folder"
    debootstrap --variant=minbase "$(. /etc/os-release && echo "$VERSION_CODENAME")" "$root" \
        ${MIRROR:+"$MIRROR"} >"$folder/debootstrap.log" || fail "see $folder/debootstrap.log"
    touch "$folder/root-is-whole"
fi
rm -rf "$here" "$folder/ranks"
mkdir -p "$here/my tools" "$folder/ranks"
tar -xf "$archive" -C "$here/my tools"
[ "$(ls "$here/my tools")" = "${bundle#*/}" ] || fail "the archive should hold one folder"
cp /usr/share/datasets/fashion-mnist/t10k-*.gz "$here"
chown -R 1000:1000 "$here"

echo "== In a bare root"
uaflow=$bundle/bin/uaflow
images=(--set data.path=t10k-images-idx3-ubyte.gz --set data.labels=t10k-labels-idx1-ubyte.gz)
bare "$uaflow" --version
bare "$uaflow" train fashion/pretrain --out first --set train.steps=30 "${images[@]}" --quiet
bare "$uaflow" train fashion/finetune --out second --set train.steps=10 "${images[@]}" --quiet \
    --init first/model.safetensors
sample=(sample second/model.safetensors --num 20 --steps 8 --device cpu --threads 1 --quiet)
said=$(bare "$uaflow" "${sample[@]}" --out samples 2>&1)
[ -z "$said" ] || fail "quiet sampling said: $said"
refused "there is no GPU" bare "$uaflow" gpu-report
refused "its MPI cannot be loaded" bare PMI_SIZE=2 PMI_RANK=0 "$uaflow" train sine/pretrain --out no

# A program that is linked here with the bundle's library runs there.
flags=$(PKG_CONFIG_PATH=$here/$bundle/lib/pkgconfig pkg-config --cflags --libs uaflow)
eval cc examples/sample.c "$flags" -lm -o '"$here/example"'
bare LD_LIBRARY_PATH="$bundle/lib" ./example from-c 20 | tail -n 1

# Without its fonts, the bundle has none in this root. So a picture that has its text must differ.
mv "$here/$bundle/share/uaflow/bundled-fonts" "$here/fonts-aside"
bare "$uaflow" "${sample[@]}" --out without-fonts 2>/dev/null || true
mv "$here/fonts-aside" "$here/$bundle/share/uaflow/bundled-fonts"
for picture in samples.png ranked.png; do
    [ -s "$here/samples/$picture" ] || fail "$picture was not drawn"
    ! cmp -s "$here/samples/$picture" "$here/without-fonts/$picture" || fail "$picture has no text"
done

echo "== On two ranks"
uaflow=$here/$uaflow
train=(train checkerboard/pretrain --set train.steps=20 --device cpu --threads 1 --quiet)
last_loss() { sed -n '$s/.*"loss": *\([^,}]*\).*/\1/p' "$folder/ranks/$1/metrics.jsonl"; }
"$uaflow" "${train[@]}" --out "$folder/ranks/alone"

# Two runs that ignored each other would both print a result. on_two_ranks NAME LAUNCHER...
on_two_ranks() {
    local results
    results=$("${@:2}" -n 2 "$uaflow" "${train[@]}" --out "$folder/ranks/$1" --json)
    [ "$(grep -c '"command"' <<<"$results")" = 1 ] || fail "$1: expected one result: $results"
    echo "$1: the last loss is $(last_loss "$1"), and $(last_loss alone) on one rank"
    awk -v a="$(last_loss "$1")" -v b="$(last_loss alone)" \
        'BEGIN { exit !(b > 0 && (a / b - 1) ^ 2 < 1e-8) }' || fail "they differ beyond rounding"
}
on_two_ranks open-mpi mpirun.openmpi --allow-run-as-root --oversubscribe --bind-to none \
    --mca pml ob1 --mca btl self,vader --mca oob_tcp_if_include lo
on_two_ranks mpich env UCX_TLS=self,sm "${MPICH_RUN:-mpirun.mpich}" -hosts 127.0.0.1

echo "The bundle passed. Its pictures are in $here/samples"
