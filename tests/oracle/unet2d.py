"""diffusers' UNet2DModel, saved by diffusers and imported, against diffusers in double precision:
random configs with random weights, and the released google/ddpm-cifar10-32."""

import copy
import math
import random
import unittest
from dataclasses import asdict
from functools import partial

import diffusers
import safetensors.torch
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from peer.arrays import read_arrays, relative_error, write_arrays
from peer.draws import batch_at
from peer.released import download, level_times
from peer.trainer import TrainOptions

from .pretrained import OLD_NAMES, randomise

RANDOM_CONFIGS = 24
DDIM_TOLERANCE = 1e-3
WITH_BETAS = [
    diffusers.DDPMScheduler,
    diffusers.DDIMScheduler,
    diffusers.PNDMScheduler,
    diffusers.DPMSolverMultistepScheduler,
    diffusers.DPMSolverSinglestepScheduler,
    diffusers.UniPCMultistepScheduler,
    diffusers.DEISMultistepScheduler,
    diffusers.EulerDiscreteScheduler,
    diffusers.EulerAncestralDiscreteScheduler,
    diffusers.HeunDiscreteScheduler,
]


def level_at(scheduler, t):
    """The level whose ratio of noise to signal is (1 - t) / t, interpolated in its log."""
    known, wanted = -level_times(scheduler).logit(), -t.double().logit()
    below = (torch.searchsorted(known, wanted.detach()) - 1).clamp(0, len(known) - 2)
    return below + (wanted - known[below]) / (known[below + 1] - known[below])


def velocity(unet, scheduler, x, t, y):
    """Of the linear path. A model with betas sees x / c, which has unit variance."""
    if not hasattr(scheduler, "betas"):
        return -unet(x, (1 - t) * scheduler.config.num_train_timesteps, y).sample[:, : x.shape[1]]
    level, t = level_at(scheduler, t), t.view(-1, 1, 1, 1)
    c = (t**2 + (1 - t) ** 2).sqrt()
    output = unet(x / c, level, y).sample[:, : x.shape[1]]
    if scheduler.config.prediction_type == "sample":
        return (output - x) / (1 - t)
    if scheduler.config.prediction_type == "v_prediction":
        output = (t * output + (1 - t) * x / c) / c
    return (x - output) / t


def derivatives(unet, scheduler, points, dtype=torch.float64):
    x, t, v = (points[name].to(dtype) for name in "xtv")
    dt = points.get("dt", torch.zeros(len(t))).to(dtype)
    field = partial(velocity, copy.deepcopy(unet).type(dtype), scheduler, y=points.get("y"))
    with sdpa_kernel(SDPBackend.MATH):  # the fused attention has no forward mode
        u, pull_back = torch.func.vjp(partial(field, t=t), x)
        return {"u": u, "jvp": torch.func.jvp(field, (x, t), (v, dt))[1], "vjp": pull_back(v)[0]}


def worst_rows(found, expected):
    return {
        name: max(map(relative_error, found[name], values)) for name, values in expected.items()
    }


def our_derivatives(uaflow, folder, source, points):
    model, result = folder / "model.safetensors", folder / "result.h5"
    uaflow.run("import", source, out=model)
    uaflow.run("velocity", model, **{"in": write_arrays(folder / "in.h5", **points), "out": result})
    return read_arrays(result)


def random_unet(draw):
    """Any value of each key that we take. Only small networks have ReLUs: among a million of them,
    one has its input within rounding of 0, where the slope jumps."""
    levels, groups = draw.randint(1, 4), draw.choice([1, 3, 4, 8])
    channels, side = draw.choice([1, 3, 4]), 2 ** (levels - 1)
    widths = [groups * (draw.randint(0, 3) + max(2, 16 // groups)) for _ in range(levels)]
    downs = ["DownBlock2D", "AttnDownBlock2D", "AttnDownBlock2D", "ResnetDownsampleBlock2D"]
    ups = ["UpBlock2D", "AttnUpBlock2D", "AttnUpBlock2D", "ResnetUpsampleBlock2D"]
    choices = {
        "sample_size": [4 * side, (2 * side, 3 * side), (5 * side, 2 * side)],
        "out_channels": [channels, channels, 2 * channels],
        "center_input_sample": [False, True],
        "time_embedding_dim": [None, 20],
        "freq_shift": [0, 1],
        "flip_sin_to_cos": [False, True],
        "mid_block_type": ["UNetMidBlock2D"] * 3 + [None],
        "layers_per_block": [1, 1, 2, 3],
        "mid_block_scale_factor": [1, 2**0.5],
        "downsample_padding": [0, 1],
        "downsample_type": ["conv", "resnet"],
        "upsample_type": ["conv", "resnet"],
        "dropout": [0, 0.1],
        "act_fn": ["silu", "swish", "mish", "gelu"] + ["relu"] * (levels <= 2),
        "attention_head_dim": [None, 1, 4, 7, 8],
        "attn_norm_num_groups": [None, 1, groups],
        "norm_eps": [1e-6, 1e-5, 1e-2],
        "resnet_time_scale_shift": ["default", "scale_shift"],
        "add_attention": [True, True, False],
        "num_class_embeds": [None, 5],
    }
    return diffusers.UNet2DModel(
        in_channels=channels,
        block_out_channels=widths,
        norm_num_groups=groups,
        down_block_types=draw.choices(downs, k=levels),
        up_block_types=draw.choices(ups, k=levels),
        **{key: draw.choice(values) for key, values in choices.items()},
    )


def random_scheduler(draw, index):
    if index % 12 >= len(WITH_BETAS):
        return diffusers.FlowMatchEulerDiscreteScheduler(draw.choice([1000, 50]), shift=3.0)
    kind = WITH_BETAS[index % 12]
    schedules = ["linear", "scaled_linear", "squaredcos_cap_v2"]
    start, end = draw.choice([(1e-4, 0.02), (0.00085, 0.012)])
    return kind(
        num_train_timesteps=draw.choice([1000, 400]),
        beta_start=start,
        beta_end=end,
        beta_schedule="sigmoid" if index == 0 else draw.choice(schedules),
        prediction_type=draw.choice(["epsilon", "sample", "v_prediction"]),
    )


def save_flat_with_old_names(pipeline, folder):
    """As diffusers did before version 0.17."""
    pipeline.unet.save_config(folder)
    pipeline.scheduler.save_config(folder)
    weights = {}
    for name, values in pipeline.unet.state_dict().items():
        old = [name.replace(*pair) for pair in OLD_NAMES.items() if pair[0] in name]
        weights[old[0] if old else name] = values
    torch.save(weights, folder / "diffusion_pytorch_model.bin")


def save_in_half_precision(pipeline, folder):
    pipeline.unet.half()
    pipeline.save_pretrained(folder, variant="fp16")


LAYOUTS = [
    lambda pipeline, folder: pipeline.save_pretrained(folder),
    lambda pipeline, folder: pipeline.save_pretrained(folder, safe_serialization=False),
    save_in_half_precision,
    lambda pipeline, folder: pipeline.save_pretrained(folder, max_shard_size="50KB"),
    save_flat_with_old_names,
]


def random_points(unet, t):
    size, classes = unet.config.sample_size, unet.config.num_class_embeds
    sides = (size, size) if isinstance(size, int) else size
    x, v = torch.randn(2, len(t), unet.config.in_channels, *sides)
    labels = {"y": torch.arange(len(t)) * (classes - 1) % classes} if classes else {}
    return {"x": x, "v": v, "t": t.float(), **labels}


def random_case(index, uaflow, folder):
    draw = random.Random(index)
    unet, scheduler = randomise(random_unet(draw), gain=0.7), random_scheduler(draw, index)
    LAYOUTS[index % len(LAYOUTS)](diffusers.DDPMPipeline(unet, scheduler), folder / "pipeline")
    t = torch.tensor([0, 0.3, 0.8, 1])
    if hasattr(scheduler, "betas"):  # both ends, a level, and a time between two
        times = level_times(scheduler)
        t = torch.stack([times[-1], times[250], times[100:102].mean(), times[0]])
    points = random_points(unet, t)
    found = our_derivatives(uaflow, folder, folder / "pipeline", points)

    weights = safetensors.torch.load_file(folder / "model.safetensors")
    back = diffusers.UNet2DModel.from_config(unet.config, out_channels=unet.config.in_channels)
    back.load_state_dict(weights)  # which insists on the same names and shapes
    for name, values in unet.state_dict().items():
        assert torch.equal(weights[name], values[: len(weights[name])].float()), f"{name} changed"
    return worst_rows(found, derivatives(unet, scheduler, points))


def gradients(index, uaflow, folder):
    """Of every weight. After one step with a beta1 of 0, AdamW's mean is the gradient."""
    unet = randomise(random_unet(random.Random(index)), gain=0.7)
    scheduler = diffusers.FlowMatchEulerDiscreteScheduler(50)
    diffusers.DDPMPipeline(unet, scheduler).save_pretrained(folder / "pipeline")
    uaflow.run("import", folder / "pipeline", out=folder / "model.safetensors")
    points = random_points(unet, torch.zeros(7))
    x, y = points["x"], points.get("y", torch.zeros(7).long())
    options = TrainOptions("mse", batch=4, steps=1, label_dropout=0, beta1=0.0, clip=0)
    data = {"path": str(write_arrays(folder / "data.h5", x=x, y=y))}
    config = {"seed": 1, "data": data, "train": asdict(options)}
    uaflow.train(folder / "run", config, init=folder / "model.safetensors")
    found = safetensors.torch.load_file(folder / "run/checkpoints/step-00000001.safetensors")

    batch = batch_at(x.double(), y, options, 1, 1)
    x_t = torch.lerp(batch.x0, batch.x1, batch.t.view(-1, 1, 1, 1))
    labels = batch.labels if "y" in points else None
    u = velocity(unet.double().requires_grad_(), scheduler, x_t, batch.t, labels)
    (u - (batch.x1 - batch.x0)).square().mean().backward()
    errors = []
    for name, weight in unet.named_parameters():
        if not name.endswith("to_k.bias"):  # whose gradient is 0
            ours = found[f"mean/{name}"]
            errors.append(relative_error(ours, weight.grad[: len(ours)]))
    return {"worst gradient": max(errors)}


def released():
    try:
        source = download()
    except OSError as problem:
        raise unittest.SkipTest(problem) from problem
    unet = diffusers.UNet2DModel.from_pretrained(source).requires_grad_(False)
    return source, unet, diffusers.DDIMScheduler.from_pretrained(source, clip_sample=False)


def released_velocity(uaflow, folder):
    """At a smooth picture under each level's noise. Each error is that of the worst level."""
    source, unet, scheduler = released()
    times = level_times(scheduler)
    t = torch.cat([times[[999, 950, 750, 500, 100, 0]], times[300:302].mean(0, keepdim=True)])
    points = random_points(unet, t)
    picture = torch.nn.functional.interpolate(torch.randn(len(t), 3, 5, 5), 32, mode="bicubic")
    points["x"] = torch.lerp(points["x"], picture.tanh(), points["t"].view(-1, 1, 1, 1))
    expected = derivatives(unet, scheduler, points)
    theirs = worst_rows(derivatives(unet, scheduler, points, torch.float32), expected)
    ours = worst_rows(our_derivatives(uaflow, folder, source, points), expected)
    return ours | {f"diffusers' f32 {name}": (error, torch.inf) for name, error in theirs.items()}


def released_ddim(uaflow, folder):
    source, unet, scheduler = released()
    scheduler.set_timesteps(10)
    z = torch.randn(2, 3, 32, 32)
    grid = [*level_times(scheduler)[scheduler.timesteps].tolist(), 1]
    noise = write_arrays(folder / "noise.h5", x=z * math.hypot(grid[0], 1 - grid[0]))
    for level in scheduler.timesteps:
        z = scheduler.step(unet(z, level).sample, level, z).prev_sample
    model = folder / "model.safetensors"
    uaflow.run("import", source, out=model)
    flags = {"solver": "euler", "time_grid": ",".join(map(str, grid)), "noise": noise}
    uaflow.run("sample", model, out=folder / "samples", **flags)
    found = read_arrays(folder / "samples" / "samples.h5")["x"]
    return {
        "x": (relative_error(found, z), DDIM_TOLERANCE),
        "worst pixel": (float((found - z).abs().max()), DDIM_TOLERANCE),
    }


CASES = {f"unet2d/random-{i}": partial(random_case, i) for i in range(RANDOM_CONFIGS)} | {
    "unet2d/gradients-0": partial(gradients, 0),
    "unet2d/gradients-1": partial(gradients, 1),
    "unet2d/released-velocity": released_velocity,
    "unet2d/released-ddim": released_ddim,
}
