#!/bin/sh
# The skips that CI expects, each with its condition. The conditions ask the machine, not the
# build, so a library that is there but was not found is an unexpected skip.
# Prints one skip, and exits with 1 if it is unexpected and UAFLOW_STRICT_SKIPS is 1.
# Usage: expected-skips.sh PROGRAM TEST REASON
set -u
program=$1 name=$2 reason=$3

sanitised() { [ "${SANITIZE:-}" = 1 ]; }
lacks_header() {
    [ -z "$(find -H "${CUDA_HOME:-/usr/local/cuda}/include" /usr/include -maxdepth 2 -name "$1" 2>/dev/null)" ]
}
lacks_nvcc() { ! command -v nvcc && [ ! -x "${CUDA_HOME:-/usr/local/cuda}/bin/nvcc" ]; }
lacks_cudnn() { [ "${CUDNN:-}" = 0 ] || lacks_header cudnn.h; }
cudnn_is_old() {
    find -H "${CUDNN_HOME:-${CUDA_HOME:-/usr/local/cuda}}/include" /usr/include -maxdepth 2 \
        -name cudnn_version.h -exec cat {} + | awk '$2 == "CUDNN_MAJOR" { major = $3 }
        $2 == "CUDNN_MINOR" { old = 100 * major + $3 < 919; exit } END { exit !old }'
}
lacks_nccl() { [ "${NCCL:-}" = 0 ] || lacks_header nccl.h; }
# Where it can, scripts/install-packages.sh installs all else that the tests need.
cannot_install() { ! command -v dpkg-query || { [ "$(id -u)" != 0 ] && ! command -v sudo; }; }

expected() {
    case "${program##*tests/}: $reason" in
    # What a run has to ask for, or to bring.
    "emulation/test_commands: it is slow, and"*) [ "${UAFLOW_EMULATION_ALL_TESTS:-}" != 1 ] ;;
    "ranks/test_resume: UAFLOW_PYTHON names no Python") [ -z "${UAFLOW_PYTHON:-}" ] ;;
    "data/test_demos: the Push-T demonstrations are not in ../shared") [ ! -d ../shared/data ] ;;

    # The sanitised build.
    "api/test_install: other programs cannot load"* | "api/test_install: nothing was installed" | \
        "train/test_gaussian: it is slow under the sanitisers" | \
        *": Open MPI is slow and leaks under the sanitisers") sanitised ;;

    # NVIDIA's toolkit.
    "make: CUDA is not built in") [ "${CUDA:-}" = 0 ] || lacks_nvcc ;;
    "emulation/skipped: a header of"*) lacks_header cublasLt.h || lacks_cudnn || lacks_nccl ;;
    emulation/*": cuDNN is not built in") lacks_cudnn ;;
    "cudnn/skipped: cuDNN is not built in") [ "${CUDA:-}" = 0 ] || lacks_nvcc || lacks_cudnn ;;
    "cudnn/plans: cuDNN is older than 9.19") cudnn_is_old ;;
    emulation/*": NCCL is not built in") lacks_nccl ;;

    # Debian's packages.
    *": Open MPI is not built in, or mpirun is absent") [ "${MPI:-}" = 0 ] || cannot_install ;;
    eval/*": the Push-T simulator is not built in") [ "${PUSHT:-}" = 0 ] || cannot_install ;;
    "api/test_locale: the sources of"* | "data/test_streaming: HDF5 is not thread-safe" | \
        "ranks/test_sizes: GNU time is not installed") cannot_install ;;

    # The CPU, the kernel, and what a container allows.
    "kernels/test_threads: this CPU lacks AVX2") ! grep -qw avx2 /proc/cpuinfo ;;
    "cli/test_habits: there is no pseudo-terminal") [ ! -w /dev/ptmx ] ;;
    "cli/test_habits: the kernel has no F_NOTIFY") ! grep -q 1 /proc/sys/fs/dir-notify-enable ;;
    "cli/test_bad_input: root cannot give up"*) [ "$(id -u)" = 0 ] ;;
    "ranks/test_failures: this process may not mount"*) ! unshare -m mount -t tmpfs probe /tmp ;;
    *) false ;;
    esac
}

if expected >/dev/null 2>&1; then
    echo "skip  $program $name: $reason"
elif [ "${UAFLOW_STRICT_SKIPS:-}" != 1 ]; then
    echo "skip  $program $name: $reason (CI would not expect this)"
else
    echo "FAIL  $program $name: a skip that $0 does not expect: $reason"
    exit 1
fi
