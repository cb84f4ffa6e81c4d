"""The VAE and the feature networks against diffusers, torch-fidelity and transformers.

All but DINOv2 have the released architectures with random weights, which each package saves itself.
Images go through the package's own resizing.
"""

import os
import subprocess
import unittest
from functools import partial
from unittest import mock

import torch
import torch.nn.functional as F
from PIL import Image

from peer.arrays import read_arrays, relative_error, write_arrays
from peer.program import UaflowError

LDM_NAMES = {
    "mid_block.resnets.0": "mid.block_1",
    "mid_block.attentions.0": "mid.attn_1",
    "mid_block.resnets.1": "mid.block_2",
    "down_blocks": "down",
    "resnets": "block",
    "attentions": "attn",
    "samplers.0": "sample",
    "conv_shortcut": "nin_shortcut",
    "conv_norm_out": "norm_out",
    "group_norm": "norm",
    "to_out.0": "proj_out",
    "to_": "",
}
OLD_NAMES = {
    ".to_q.": ".query.",
    ".to_k.": ".key.",
    ".to_v.": ".value.",
    ".to_out.0.": ".proj_attn.",
}
# Enlarged, reduced and cropped along each axis; and grey.
IMAGE_SHAPES = [(3, 32, 32), (3, 333, 257), (1, 28, 45)]


def run(uaflow, folder, task, weights, x):
    given, result = write_arrays(folder / "x.h5", x=x), folder / "y.h5"
    program = uaflow.path.parent / "tests/oracle/run_pretrained"
    ended = subprocess.run(
        [program, task, weights, given, result, uaflow.device],
        env=os.environ | {"OMP_NUM_THREADS": str(uaflow.threads)},
        capture_output=True,
        text=True,
        check=False,
    )
    if ended.returncode != 0:
        raise UaflowError(ended.stderr.strip() or ended.returncode)
    return read_arrays(result)["y"]


def randomise(network, gain=1.0):
    """Weights under which each layer matters. The packages' own have zero biases and unit norms."""
    for name, values in network.requires_grad_(False).state_dict().items():
        if not values.is_floating_point():
            continue
        if values.ndim > 1:
            values.normal_(0, gain * values[0].numel() ** -0.5)
        elif name.endswith(("weight", "running_var", "lambda1")):
            values.uniform_(0.7, 1.3)
        else:
            values.normal_(0, 0.1)
    return network.eval()


def random_bytes(count, channels, height, width):
    """Blobs under noise, so that images differ at every scale."""
    blobs = F.interpolate(torch.rand(count, channels, 3, 3), (height, width), mode="bicubic")
    return (255 * blobs + 30 * torch.randn_like(blobs)).clamp(0, 255).byte()


def random_vae(widths=(128, 256, 512, 512), deepest="", **options):
    """With deepest="Attn", the level beside the latents has attention, as VA-VAE's has."""
    from diffusers import AutoencoderKL

    kinds = [""] * (len(widths) - 1) + [deepest]
    return randomise(
        AutoencoderKL(
            down_block_types=[f"{kind}DownEncoderBlock2D" for kind in kinds],
            up_block_types=[f"{kind}UpDecoderBlock2D" for kind in reversed(kinds)],
            block_out_channels=widths,
            **{"layers_per_block": 2} | options,
        )
    )


def moments(vae, images):
    posterior = vae.encode(images).latent_dist
    return torch.cat([posterior.mean, posterior.logvar], 1)


def save_with_old_names(vae, folder):
    weights = vae.state_dict()
    for new, old in OLD_NAMES.items():
        weights = {name.replace(new, old): values for name, values in weights.items()}
    folder.mkdir(parents=True)
    torch.save(weights, folder / "diffusion_pytorch_model.bin")


def ldm_checkpoint(vae):
    """As VA-VAE's trainer saves it: under LDM's names, among tensors that only training uses."""
    last, weights = len(vae.decoder.up_blocks) - 1, {}
    renamings = LDM_NAMES | {f"up_blocks.{i}": f"up.{last - i}" for i in range(last + 1)}
    for name, values in vae.state_dict().items():
        for new, old in renamings.items():
            name = name.replace(new, old)
        weights[name] = values[..., None, None] if values.ndim == 2 else values
    others = ("loss.logvar", "foundation_model.model.cls_token", "linear_proj.weight")
    return {"epoch": 3, "state_dict": weights | {name: torch.ones(2) for name in others}}


def compare_va_vae(uaflow, folder):
    vae = random_vae((128, 128, 256, 256, 512), "Attn", latent_channels=32)
    torch.save(ldm_checkpoint(vae), path := folder / "vavae.pt")
    images, latents = random_bytes(1, 3, 64, 96) / 127.5 - 1, 5 * torch.randn(1, 32, 4, 6)
    ours = partial(run, uaflow, folder)
    return {
        "encode": relative_error(ours("encode", path, images), moments(vae, images)),
        "decode": relative_error(ours("decode", path, latents), vae.decode(latents).sample),
    }


def compare_vae(save, height, width, uaflow, folder):
    vae, pipeline = random_vae(), folder / "pipeline"
    save(vae, pipeline / "vae")
    images = random_bytes(1, 3, height, width) / 127.5 - 1
    latents = 5 * torch.randn(1, 4, height // 8, width // 8)
    ours = partial(run, uaflow, folder)
    return {
        "encode": relative_error(ours("encode", pipeline, images), moments(vae, images)),
        "decode": relative_error(ours("decode", pipeline, latents), vae.decode(latents).sample),
    }


def compare_features(task, weights, reference, uaflow, folder):
    """A random network's features are mostly a constant, so their differences are held too."""
    batches = [random_bytes(2, *shape) for shape in IMAGE_SHAPES]
    found = torch.cat([run(uaflow, folder, task, weights, x / 127.5 - 1) for x in batches])
    expected = torch.cat([reference(x.expand(-1, 3, -1, -1)) for x in batches])
    return {
        "features": relative_error(found, expected),
        "less their mean": relative_error(found - found.mean(0), expected - expected.mean(0)),
    }


def random_inception():
    from torch_fidelity import feature_extractor_inceptionv3 as module

    kind = module.FeatureExtractorInceptionV3
    with mock.patch("torch.load"), mock.patch.object(kind, "load_state_dict"):
        return randomise(kind("inception", ["2048"], "no file"), gain=2**0.5)


def as_pytorch_fid(inception, images):
    """That package differs only in what it feeds to the first layer."""
    x = F.interpolate(images / 255, (299, 299), mode="bilinear", align_corners=False) * 2 - 1
    hook = inception.Conv2d_1a_3x3.register_forward_pre_hook(lambda *_: x)
    with hook:
        return inception(images)[0]


def compare_inception(task, uaflow, folder):
    inception, file = random_inception(), folder / "inception.pth"
    torch.save(inception.state_dict(), file, _use_new_zipfile_serialization=False)
    references = {
        "features": lambda x: inception(x)[0],
        "pytorch-fid": partial(as_pytorch_fid, inception),
    }
    return compare_features(task, file, references[task], uaflow, folder)


def processed(processor, images):
    pictures = [Image.fromarray(image.permute(1, 2, 0).numpy()) for image in images]
    return processor(pictures, return_tensors="pt").pixel_values


def clip_features(clip, images):
    from transformers import CLIPImageProcessorPil

    side = clip.config.vision_config.image_size
    processor = CLIPImageProcessorPil(size={"shortest_edge": side}, crop_size=side)
    return clip.visual_projection(clip.vision_model(processed(processor, images)).pooler_output)


def random_clip(projection_dim=512, **vision):
    from transformers import CLIPConfig, CLIPModel

    text = {"vocab_size": 8, "hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
    text |= {"bos_token_id": 0, "eos_token_id": 2}
    config = CLIPConfig(text_config=text, vision_config=vision, projection_dim=projection_dim)
    return randomise(CLIPModel(config))


def compare_clip(uaflow, folder):
    clip = random_clip()
    clip.save_pretrained(folder / "clip")
    reference = partial(clip_features, clip)
    return compare_features("features", folder / "clip", reference, uaflow, folder)


def compare_dinov2(uaflow, folder):
    """DINOV2 may name a folder that already holds it."""
    from huggingface_hub import snapshot_download
    from transformers import BitImageProcessorPil, Dinov2Model

    try:
        files = os.environ.get("DINOV2") or snapshot_download(
            "facebook/dinov2-small", allow_patterns=["*.json", "*.safetensors"]
        )
    except OSError as problem:
        raise unittest.SkipTest("facebook/dinov2-small could not be fetched") from problem
    dinov2 = Dinov2Model.from_pretrained(files).requires_grad_(False)
    processor = BitImageProcessorPil.from_pretrained(files)
    return compare_features(
        "features", files, lambda x: dinov2(processed(processor, x)).pooler_output, uaflow, folder
    )


CASES = {
    "pretrained/vae": partial(compare_vae, lambda vae, path: vae.save_pretrained(path), 256, 256),
    "pretrained/vae-old-names": partial(compare_vae, save_with_old_names, 40, 72),
    "pretrained/va-vae": compare_va_vae,
    "pretrained/inception": partial(compare_inception, "features"),
    "pretrained/inception-pytorch-fid": partial(compare_inception, "pytorch-fid"),
    "pretrained/clip": compare_clip,
    "pretrained/dinov2": compare_dinov2,
}
