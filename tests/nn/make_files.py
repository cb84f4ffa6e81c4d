"""Writes tests/nn/files/: tiny networks of random weights, as their packages save them, and what
those packages compute with them. Run it from the root with PYTHONPATH=benchmarks:tests."""

from pathlib import Path
from unittest import mock

import torch
from oracle import pretrained
from safetensors.torch import save_file
from torch_fidelity import feature_extractor_inceptionv3
from transformers import BitImageProcessorPil, Dinov2Config, Dinov2Model

FOLDER = Path(__file__).parent / "files"
VIT = {"hidden_size": 12, "num_hidden_layers": 2, "num_attention_heads": 2}


def saved(network, name):
    """In half precision, to be small; the result is rounded alike."""
    network.half().save_pretrained(FOLDER / name)
    return network.float()


def thin_inception():
    """A sixteenth of the width, and no classifier."""
    unit = feature_extractor_inceptionv3.BasicConv2d
    build = unit.__init__

    def build_thin(self, inputs, outputs, **options):
        build(self, inputs // 16 or inputs, outputs // 16, **options)

    with mock.patch.object(unit, "__init__", build_thin):
        inception = pretrained.random_inception().half()
    weights = inception.state_dict()
    kept = {name: weights[name] for name in weights if not name.endswith("tracked")}
    save_file({k: v for k, v in kept.items() if "fc." not in k}, FOLDER / "inception.safetensors")
    return inception.float()


def ldm_results():
    """A VAE of VA-VAE's form, and statistics of its latents as LightningDiT stores them."""
    options = {"latent_channels": 6, "layers_per_block": 1, "norm_num_groups": 2}
    vae = pretrained.random_vae((4, 4, 4, 4, 8), "Attn", **options).half()
    (FOLDER / "ldm").mkdir(exist_ok=True)
    (FOLDER / "ldm/config.json").write_text('{"norm_num_groups": 2}\n')
    torch.save(pretrained.ldm_checkpoint(vae), FOLDER / "ldm/vae.pt")
    mean, std = torch.randn(1, 6, 1, 1), 0.5 + 3 * torch.rand(1, 6, 1, 1)
    torch.save({"mean": mean, "std": std}, FOLDER / "ldm/latents_stats.pt")

    images, latents = pretrained.random_bytes(1, 3, 32, 48) / 127.5 - 1, 5 * torch.randn(2, 6, 2, 3)
    posterior = vae.float().encode(images).latent_dist
    standardised = [(posterior.mean - mean) / std, (posterior.var / std**2).log()]
    return {
        "ldm-images": images,
        "ldm-moments": pretrained.moments(vae, images),
        "ldm-standardised-moments": torch.cat(standardised, 1),
        "ldm-latents": latents,
        "ldm-samples": 1.5 * (latents - mean) / std,
        "ldm-decoded": vae.decode(latents).sample,
    }


def main():
    torch.manual_seed(0)
    vae = pretrained.random_vae((4, 8, 8, 8), layers_per_block=1, norm_num_groups=2)
    vae.quant_conv.bias[-2] = -30  # on the lower bound of the log variance
    vae = saved(vae, "vae")
    clip = pretrained.random_clip(10, image_size=32, patch_size=8, intermediate_size=20, **VIT)
    clip = saved(clip, "clip")
    config = Dinov2Config(image_size=280, patch_size=14, mlp_ratio=2, **VIT)
    dinov2 = saved(pretrained.randomise(Dinov2Model(config)), "dinov2")
    inception = thin_inception()
    dinov2_processor = BitImageProcessorPil(
        size={"shortest_edge": 256},
        image_mean=[0.485, 0.456, 0.406],
        image_std=[0.229, 0.224, 0.225],
    )

    images, latents = pretrained.random_bytes(3, 3, 16, 24), 5 * torch.randn(3, 4, 2, 3)
    results = {
        "images": images / 127.5 - 1,
        "latents": latents,
        "moments": pretrained.moments(vae, images / 127.5 - 1),
        "decoded": vae.decode(latents).sample,
        "inception": inception(images)[0],
        "pytorch-fid": pretrained.as_pytorch_fid(inception, images),
        "clip": pretrained.clip_features(clip, images),
        "dinov2": dinov2(pretrained.processed(dinov2_processor, images)).pooler_output,
    }
    results |= ldm_results()
    save_file({k: v.contiguous() for k, v in results.items()}, FOLDER / "results.safetensors")


main()
