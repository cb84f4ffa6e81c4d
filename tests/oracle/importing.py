"""Checkpoints that other packages write -> `uaflow import`, with only the flags a user needs."""

import argparse
import copy
import json
from unittest import mock

import safetensors.torch
import torch
from diffusers.training_utils import EMAModel
from ema_pytorch import EMA
from huggingface_hub import save_torch_state_dict
from timm.utils import ModelEmaV3
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.optim.swa_utils import AveragedModel
from torchcfm.models.unet import unet

from peer.arrays import read_arrays, relative_error, write_arrays
from peer.flow import random_flow
from peer.spec import Spec

from .upstream import decoys, prefixed

SHAPE = (3, 8, 8)


def random_unet(**options):
    """TorchCFM's copy of guided-diffusion's UNet, with no layer left at zero."""
    usual = {"num_channels": 32, "num_res_blocks": 1, "channel_mult": (1, 2)}
    network = unet.UNetModelWrapper(SHAPE, **usual | {"attention_resolutions": "8,4"} | options)
    for values in network.requires_grad_(False).parameters():
        values += 0.5 * torch.randn_like(values) / max(values[0].numel(), 25) ** 0.5
    return network.eval()


def compare(uaflow, folder, velocity, t, **labels):
    x, v = torch.randn(2, len(t), *SHAPE)
    points = write_arrays(folder / "points.h5", x=x, t=t, v=v, **labels)
    uaflow.run("velocity", folder / "model", **{"in": points, "out": folder / "result.h5"})
    found = read_arrays(folder / "result.h5")
    # Their activation checkpointing has no forward mode.
    unchecked = mock.patch.object(unet, "checkpoint", lambda run, inputs, *_: run(*inputs))
    with unchecked, sdpa_kernel(SDPBackend.MATH):
        u, pull_back = torch.func.vjp(velocity, x)
        expected = {"u": u, "jvp": torch.func.jvp(velocity, (x,), (v,))[1], "vjp": pull_back(v)[0]}
    return {name: relative_error(found[name], values) for name, values in expected.items()}


def torchcfm(uaflow, folder):
    network = random_unet(num_channels=64, channel_mult=(1, 2, 2, 2), num_head_channels=64)
    weights = prefixed("module.", network.state_dict())
    torch.save({"net_model": decoys(weights), "ema_model": weights, "step": 9}, folder / "in.pt")
    uaflow.run("import", folder / "in.pt", out=folder / "model")
    network.load_state_dict(safetensors.torch.load_file(folder / "model"))
    t = torch.tensor([0, 0.4, 1])
    return compare(uaflow, folder, lambda x: network(t, x), t) | same_weights(
        folder, {name.removeprefix("module."): values for name, values in weights.items()}
    )


def compare_noise_predictor(uaflow, folder, network, betas, **labels):
    levels = torch.tensor([900, 400, 10])
    signal = (1 - betas.double()).cumprod(0)[levels]
    t = (1 / (1 + (1 / signal - 1).sqrt())).float()
    at = t.view(-1, 1, 1, 1)

    def velocity(x):
        noise = network(levels.float(), x / torch.hypot(at, 1 - at), **labels)[:, : SHAPE[0]]
        return (x - noise) / at

    return compare(uaflow, folder, velocity, t, **labels)


def guided_diffusion(uaflow, folder):
    options = {"num_heads": 2, "num_heads_upsample": 4, "num_classes": 5, "class_cond": True}
    options |= {"learn_sigma": True, "resblock_updown": True, "use_scale_shift_norm": True}
    network = random_unet(**options)
    torch.save(network.state_dict(), folder / "ema_0.9999_010000.pt")
    (folder / "args.json").write_text(json.dumps(options | {"noise_schedule": "linear"}))
    uaflow.run("import", folder, out=folder / "model")
    betas, y = torch.linspace(1e-4, 0.02, 1000), torch.tensor([4, 0, 2])
    return compare_noise_predictor(uaflow, folder, network, betas, y=y)


def latent_diffusion(uaflow, folder):
    """LDM's layout: the schedule is a tensor, and the EMA's names have lost their dots."""
    network = random_unet(num_heads=2)
    weights = prefixed("diffusion_model.", network.state_dict())
    betas = torch.linspace(0.0015**0.5, 0.0195**0.5, 1000, dtype=torch.float64).square().float()
    ema = {name.replace(".", ""): values for name, values in weights.items()}
    state = prefixed("model.", decoys(weights)) | prefixed("model_ema.", ema) | {"betas": betas}
    torch.save({"state_dict": state}, folder / "model.ckpt")
    uaflow.run("import", folder / "model.ckpt", out=folder / "model", heads=2)
    return compare_noise_predictor(uaflow, folder, network, betas)


def same_weights(folder, expected):
    found = safetensors.torch.load_file(folder / "model")
    assert found.keys() == expected.keys(), "the names differ"
    return {"weights": (max(relative_error(found[name], expected[name]) for name in found), 0)}


def random_dit():
    network = random_flow(Spec("dit", SHAPE, width=16, depth=2, heads=2, classes=5), seed=1).network
    network.requires_grad_(True).pos_embed.requires_grad_(False)
    return network


def averaged(average_of):
    """The average is taken first, and then the network moves away from it."""

    def case(uaflow, folder):
        network = random_dit()
        expected, average = copy.deepcopy(network.state_dict()), average_of(network)
        for values in network.parameters():
            values.data += values.requires_grad
        args = argparse.Namespace(path_type="Linear", num_heads=2)
        saved = {"model": network.state_dict(), "slow": average.state_dict(), "args": args}
        if isinstance(average, ModelEmaV3):  # nothing in its own names tells what it is
            saved["state_dict_ema"] = saved.pop("slow")
        torch.save(saved, folder / "in.pt")
        uaflow.run("import", folder / "in.pt", out=folder / "model")
        return same_weights(folder, expected)

    return case


def compiled_and_sharded(uaflow, folder):
    network = random_dit()
    expected = copy.deepcopy(network.state_dict())
    network.blocks[1] = torch.compile(network.blocks[1])
    wrapped = torch.compile(torch.nn.DataParallel(network))
    save_torch_state_dict(wrapped.state_dict(), folder, max_shard_size=20_000)
    assert len(list(folder.glob("*.safetensors"))) > 1, "expected shards"
    uaflow.run("import", folder, out=folder / "model", heads=2, **{"from": "sit"})
    return same_weights(folder, expected)


CASES = {
    "import/torchcfm": torchcfm,
    "import/guided-diffusion": guided_diffusion,
    "import/latent-diffusion": latent_diffusion,
    "import/ema-pytorch": averaged(EMA),
    "import/timm": averaged(ModelEmaV3),
    "import/averaged-model": averaged(AveragedModel),
    "import/diffusers-ema": averaged(lambda network: EMAModel(network.parameters())),
    "import/compiled-and-sharded": compiled_and_sharded,
}
