"""Upstream's file -> `uaflow import` -> velocity, log sigma, JVP, VJP, du/dt; and the way back."""

from dataclasses import replace
from functools import partial

import safetensors.torch
import torch

from peer.arrays import read_arrays, relative_error, write_arrays
from peer.flow import load_flow, random_flow, save_flow
from peer.sampler import evaluate_with_jvp
from peer.spec import PRESETS, Spec

from . import upstream

save_legacy = partial(torch.save, _use_new_zipfile_serialization=False)


def compare_at_points(uaflow, folder, flow, model, count):
    spec = flow.spec
    x, v = torch.randn(2, count, *spec.shape)
    t = torch.tensor([0.3, 0.85, 0, 1])[:count]
    y = torch.tensor([spec.classes - 1, -1 if spec.null_label else 0, 0, spec.classes // 2])[:count]
    labels = {"y": y} if spec.classes else {}
    points = write_arrays(folder / "points.h5", x=x, t=t, v=v, **labels)
    uaflow.run("velocity", model, **{"in": points, "out": folder / "result.h5"})
    found = read_arrays(folder / "result.h5")

    flow.requires_grad_(False)
    u, pull_back, log_sigma = torch.func.vjp(lambda x: flow(x, t, y), x, has_aux=True)
    expected = {"u": u, "vjp": pull_back(v)[0], "jvp": evaluate_with_jvp(flow, x, t, y, v)[1]}
    if "log_sigma" in found:
        expected["log_sigma"] = log_sigma
    errors = {name: relative_error(found[name], values) for name, values in expected.items()}

    # The even rows have du/dt alone, and the odd ones J v + dt du/dt.
    v[::2], dt = 0, torch.tensor([1, -2.5, 1, 4])[:count]
    points = write_arrays(folder / "moving.h5", x=x, t=t, v=v, dt=dt, **labels)
    uaflow.run("velocity", model, **{"in": points, "out": folder / "moved.h5"})
    jvp = read_arrays(folder / "moved.h5")["jvp"]
    wanted = torch.func.jvp(lambda x, t: flow(x, t, y, False)[0], (x, t), (v, dt))[1]
    return errors | {
        "du/dt": relative_error(jvp[::2], wanted[::2]),
        "jvp with dt": relative_error(jvp[1::2], wanted[1::2]),
    }


def imported(spec, source, layout, save=torch.save, dtype=torch.float32, count=4, **flags):
    def case(uaflow, folder):
        flow = random_flow(spec, seed=1).to(dtype)
        save(layout(flow.network.state_dict()), folder / "upstream")
        model = folder / "model.safetensors"
        uaflow.run("import", folder / "upstream", out=model, **{"from": source}, **flags)
        errors = compare_at_points(uaflow, folder, flow.float(), model, count)

        back = load_flow(model).network
        expected_sigma = spec.sigma and source != "sit"
        assert back.spec.sigma == expected_sigma == ("log_sigma" in errors), "the head is amiss"
        for name, values in flow.network.state_dict().items():
            if source == "sit" and spec.sigma and name.startswith(back.last_layer):
                values = values.unflatten(0, (-1, 2, spec.shape[0]))[:, 0].flatten(0, 1)
            assert torch.equal(back.get_parameter(name), values), f"{name} came back changed"
        return errors

    return case


def native(spec):
    """For the models that no upstream project has."""

    def case(uaflow, folder):
        flow = random_flow(spec, seed=1)
        save_flow(flow, folder / "model.safetensors")
        return compare_at_points(uaflow, folder, flow, folder / "model.safetensors", count=4)

    return case


DIT_B2 = replace(PRESETS["imagenet256"], reverse_time=True)
LFM = Spec("dit", (4, 8, 8), width=64, depth=2, heads=4, classes=5, reverse_time=True)
SIT = replace(LFM, reverse_time=False)
LIGHTNING = {"norm": "rms", "mlp": "swiglu", "rope": True}
JIT = LIGHTNING | {"qk_norm": True, "bottleneck": 7, "class_tokens": 3, "class_tokens_from": 1}
UNET = Spec("adm", (3, 8, 8), width=32, depth=1, multipliers=(1, 2))

DITS = {
    "lfm-head-size-13": imported(replace(LFM, width=52), "lfm", upstream.lfm_release, heads=4),
    "lfm-head-size-72-f16": imported(
        replace(LFM, width=144, heads=2, depth=1),
        "lfm",
        upstream.lfm_training,
        dtype=torch.float16,
        head_size=72,
    ),
    "lfm-patch-1-sigma-legacy": imported(
        replace(LFM, shape=(3, 7, 7), patch=1, sigma=True),
        "lfm",
        upstream.lfm_release,
        save_legacy,
        heads=4,
    ),
    "lfm-patch-4-no-labels": imported(
        replace(LFM, shape=(1, 28, 28), patch=4, classes=0, mlp_width=100, sigma=True),
        "lfm",
        upstream.lfm_training,
        heads=4,
    ),
    "lfm-no-null-label": imported(
        replace(LFM, null_label=False), "lfm", upstream.lfm_release, heads=4, classes=5
    ),
    "sit-learned-sigma-ema": imported(
        replace(SIT, sigma=True, depth=3), "sit", upstream.sit_training, heads=4
    ),
    "sit-patch-8-bf16-safetensors": imported(
        replace(SIT, shape=(4, 24, 24), patch=8, width=384, heads=6, depth=1),
        "sit",
        dict,
        safetensors.torch.save_file,
        torch.bfloat16,
    ),
    "dit-lightning": native(replace(SIT, width=144, heads=2, patch=1, **LIGHTNING)),
    "dit-jit": native(replace(SIT, shape=(3, 8, 12), sigma=True, **JIT)),
    "dit-qk-layer-norm-no-shift": native(replace(SIT, width=52, qk_norm=True, adaln_shift=False)),
    "dit-oblong": native(replace(SIT, shape=(2, 6, 15), patch=3, sigma=True)),
}
UNETS = {
    "adm-pool-sigma": imported(
        replace(UNET, sigma=True), "adm", upstream.flow_matching_ema, heads=1
    ),
    "adm-conv-labels-f16": imported(
        replace(UNET, resample="conv", classes=5, depth=2, attention=(1, 2), heads=4),
        "adm",
        upstream.flow_matching_ema,
        dtype=torch.float16,
        heads=4,
    ),
    "adm-block-head-size-legacy": imported(
        replace(UNET, resample="block", multipliers=(1, 2, 3), attention=(2, 4), head_size=16),
        "adm",
        upstream.flow_matching_ema,
        save_legacy,
        head_size=16,
    ),
    "adm-no-scale-shift-bf16": imported(
        replace(UNET, scale_shift=False, classes=3, multipliers=(2, 1), attention=()),
        "adm",
        upstream.flow_matching_raw,
        dtype=torch.bfloat16,
        heads=1,
    ),
    "adm-one-level-odd-sides": imported(
        replace(UNET, shape=(1, 5, 7), width=48, multipliers=(2,), depth=3, heads=3),
        "adm",
        upstream.flow_matching_raw,
        heads=3,
    ),
    "adm-four-levels-safetensors": imported(
        replace(UNET, shape=(4, 16, 24), multipliers=(1, 1, 2, 2), resample="conv", attention=(8,)),
        "adm",
        dict,
        safetensors.torch.save_file,
        heads=1,
    ),
}
OTHERS = {
    "mlp-plain": native(Spec("mlp", (2,), width=512, depth=4)),
    "mlp-sinusoids-labels": native(
        Spec("mlp", (3,), width=50, depth=2, frequencies=5, classes=4, sigma=True)
    ),
    "full-size-dit-b2": imported(DIT_B2, "lfm", upstream.lfm_release, count=2),
    "full-size-adm": imported(PRESETS["cifar10"], "adm", upstream.flow_matching_ema, count=2),
}
CASES = {f"velocity/{name}": case for name, case in (DITS | UNETS | OTHERS).items()}
