#!/bin/sh
# Downloads google/ddpm-cifar10-32, imports it, and draws samples with their uncertainty maps.
# Run again after an interruption, it goes on where it was.
set -eu
uaflow=${UAFLOW:-build/uaflow} out=${1:-runs/cifar10}
hub=${HF_ENDPOINT:-https://huggingface.co} repository=google/ddpm-cifar10-32
folder=$out/ddpm-cifar10-32 model=$out/model.safetensors

usage="usage: [HF_ENDPOINT=URL] cifar10.sh [FOLDER, by default runs/cifar10]"
case $#:$out in
1:-h | 1:--help) echo "$usage" && exit 0 ;;
[01]:[!-]*) ;;
*) echo "$usage" >&2 && exit 2 ;;
esac

fail() {
    echo "cifar10.sh: $*" >&2
    exit 1
}

# has_sum FILE SHA256
has_sum() {
    [ -f "$1" ] && [ "$(sha256sum <"$1")" = "$2  -" ]
}

# fetch NAME SHA256. A file gets its name only once its sum is right.
fetch() {
    file=$folder/$1 url=${hub%/}/$repository/resolve/main/$1
    has_sum "$file" "$2" && return
    command -v curl >/dev/null || fail "curl is not installed"
    # A part that is damaged, or that the server cannot go on with, is fetched anew.
    for attempt in resume anew; do
        status=0
        has_sum "$file.partial" "$2" ||
            curl --fail --location --silent --show-error --connect-timeout 20 --speed-time 60 \
                --continue-at - --output "$file.partial" "$url" || status=$?
        has_sum "$file.partial" "$2" && mv "$file.partial" "$file" && return
        case $status:$attempt in
        0:* | 33:resume) rm -f "$file.partial" ;; # 33: the server takes no ranges
        *) fail "could not download $url. Run this again to go on; or set HF_ENDPOINT to a" \
            "mirror; or put the file in $folder yourself." ;;
        esac
    done
    fail "$url is not the file that was expected: its SHA-256 should be $2"
}

echo "1/3  Downloading $repository (143 MB)" >&2
mkdir -p "$folder"
fetch config.json 49579448cd5728fb83f14186de12464eee143d2f5dccb11b8e13744d712eae9d
fetch scheduler_config.json da5d9d26605d2aab854e8f2f2b26d3a407618de17b948bdb7d3846fb0561c7d3
fetch model_index.json f0fe13ac3b4ae424cc9bd6d3dadf02c0dc8621d4f793659faf0915427d575dd0
fetch diffusion_pytorch_model.safetensors \
    1558dbe3fb093b0857d473e376b711eeda1b186c557be5e85b3a56300cd49f0f

echo "2/3  Importing it" >&2
[ -e "$model" ] || "$uaflow" import "$folder" --out "$model"

echo "3/3  Sampling with a variance for every pixel" >&2
if [ -e "$out/samples/samples.h5" ] && [ ! -e "$out/samples/samples.unfinished" ]; then
    echo "$out/samples is already there: remove it to draw anew" >&2
else
    # With a single probe, the maps would show mostly its noise.
    "$uaflow" sample "$model" --method tweedie --probes 8 --var-every 2 --num 20 --out "$out/samples"
fi

cat <<END

The model:                          $model
Samples beside their uncertainty:   $out/samples/samples.png
The most and the least certain:     $out/samples/ranked.png
END
