"""The released model that the benchmark and the oracle run."""

from pathlib import Path
from typing import Any

NAME, REPOSITORY = "ddpm-cifar10", "google/ddpm-cifar10-32"
DDIM_STEPS = 4  # in a round, as in one of `uaflow bench sample`
FILES = [
    "model_index.json",
    "config.json",
    "scheduler_config.json",
    "diffusion_pytorch_model.safetensors",
]


def download() -> Path:
    """The pipeline's folder, in the Hub's cache."""
    from huggingface_hub import hf_hub_download

    return Path([hf_hub_download(REPOSITORY, name) for name in FILES][-1]).parent


def level_times(scheduler: Any) -> Any:
    """The time on the linear path that has each level's ratio of noise to signal."""
    signal = (1 - scheduler.betas.double()).cumprod(0)
    return 1 / (1 + ((1 - signal) / signal).sqrt())
