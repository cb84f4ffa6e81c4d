"""Prints PyTorch's versions, and fails unless the benchmark can run on a GPU here."""

import sys
from importlib.util import find_spec

OLDEST_PYTHON = (3, 10)


def main() -> None:
    print(f"Python {sys.version.split()[0]}", flush=True)
    if sys.version_info < OLDEST_PYTHON:
        sys.exit("The benchmark needs Python {}.{} or later.".format(*OLDEST_PYTHON))
    if missing := [name for name in ("torch", "numpy") if not find_spec(name)]:
        sys.exit(f"This python3 lacks {' and '.join(missing)}.")
    import numpy
    import torch

    print(f"NumPy {numpy.__version__}; PyTorch {torch.__version__}", flush=True)
    if not torch.cuda.is_available():
        sys.exit("This PyTorch cannot use a GPU here.")
    print(f"CUDA {torch.version.cuda}; cuDNN {torch.backends.cudnn.version()}")
    print(torch.cuda.get_device_name())


if __name__ == "__main__":
    main()
