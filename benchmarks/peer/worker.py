"""PyTorch's side of the benchmark. It answers as `uaflow bench --paced` does: one line of JSON
when the weights are loaded, then one for each line of input."""

import argparse
import contextlib
import gc
import json
import sys
import time
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor

from . import tuning
from .draws import Draws, Purpose, probe_signs
from .flow import Flow, load_flow, random_flow, save_flow
from .losses import Batch
from .program import peak_resident_bytes
from .sampler import Sampler
from .spec import CHECKED_METHOD, PRESETS, TIMED_METHOD, Method
from .trainer import Trainer, TrainOptions

Measurements = dict[str, float]


class Sampling:
    def __init__(self, flow: Flow, args: argparse.Namespace) -> None:
        self.args, self.spec, self.bf16 = args, flow.spec, args.precision == "bf16"
        tuning.lay_out(
            flow.requires_grad_(False).eval(), torch.bfloat16 if self.bf16 else torch.float32
        )
        self.sampler = Sampler(flow)
        if args.compile:
            tuning.compile_sampler(self.sampler, flow, args.compile == "whole")
        size = torch.Size(flow.spec.shape).numel()
        noise = Draws(0, 0, args.batch).normal(Purpose.START_NOISE, size)
        self.noise = noise.view(args.batch, *flow.spec.shape).to(args.device, torch.float32)
        self.labels = torch.arange(args.batch, device=args.device) % max(flow.spec.classes, 1)
        self.state = self.noise, torch.zeros_like(self.noise)

    def native_signs(self, _step: int) -> Tensor:
        return torch.randint_like(self.noise, 2) * 2 - 1

    def our_signs(self, step: int) -> Tensor:
        return probe_signs(0, step, self.noise)

    def advance(self, method: Method, steps: range, same_probes: bool = False) -> None:
        signs = self.our_signs if same_probes else self.native_signs
        with torch.autocast(self.args.device, torch.bfloat16, enabled=self.bf16):
            self.state = self.sampler.run(method, steps, self.state, self.labels, signs)

    def check(self) -> Measurements:
        """The errors against `uaflow sample`, whose samples are the first of this batch. There
        are none without h5py, which reads them."""
        self.advance(CHECKED_METHOD, range(CHECKED_METHOD.steps), same_probes=True)
        if not find_spec("h5py"):
            return {}
        from .arrays import read_arrays, relative_error

        ours = read_arrays(self.args.samples)
        x, variance, noise = (a[: len(ours["x"])].cpu() for a in (*self.state, self.noise))
        return {
            "displacement": relative_error(ours["x"] - noise, x - noise),
            "variance": relative_error(ours["variance"], variance),
        }

    def reach_peak(self) -> Measurements:
        self.advance(TIMED_METHOD, range(TIMED_METHOD.var_every, TIMED_METHOD.var_every + 1))
        return {}

    def round(self) -> Measurements:
        self.advance(TIMED_METHOD, range(TIMED_METHOD.var_every, 2 * TIMED_METHOD.var_every))
        return {}


class Training:
    """The options and the batch are those of benchmarks/bench/workload.c."""

    def __init__(self, flow: Flow, args: argparse.Namespace) -> None:
        self.args, self.shape = args, torch.Size((args.batch, *flow.spec.shape))
        tuning.lay_out(flow, torch.float32)
        options = TrainOptions("cufm", args.batch, lr=1e-5, head_lr=1e-5)
        self.trainer = Trainer(flow, options, args.precision == "bf16")
        if args.compile:
            tuning.compile_trainer(self.trainer, args.compile == "whole")

    def on_device(self, values: Tensor) -> Tensor:
        return values.to(self.args.device, torch.float32)

    @cached_property
    def data(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        draws, rows = Draws(0, 0, 1), self.args.batch
        x1 = draws.normal(Purpose.DATA, self.shape.numel()).view(self.shape)
        t = draws.uniform(Purpose.TIME, rows)[0]
        labels = torch.zeros(rows, dtype=torch.long, device=self.args.device)
        return self.on_device(x1), self.on_device(t), labels, labels.clone()

    def check(self) -> Measurements:
        """A step on the noise that uaflow draws for it."""
        draws = Draws(0, self.trainer.steps_done + 1, self.args.batch)
        x0 = draws.normal(Purpose.TRAIN_NOISE, self.shape[1:].numel()).view(self.shape)
        loss, norm = self.trainer.step(Batch(self.on_device(x0), *self.data))
        # A CPU's norm of millions of elements is too rough to compare. Its sums are not.
        grads = (w.grad for w in self.trainer.weights.values() if w.grad is not None)
        clipped = sum(float(grad.square().sum()) for grad in grads) ** 0.5
        scale = max(1, (float(norm) + 1e-6) / self.trainer.options.clip)
        return {"loss": float(loss), "grad_norm": clipped * scale}

    reach_peak = check

    def round(self) -> Measurements:
        self.trainer.step(Batch(torch.randn_like(self.data[0]), *self.data))
        return {}


def measure_peak(work: Sampling | Training, device: str) -> Measurements:
    """Leaves out the peaks of loading and compiling. The allocator is at its thriftiest here, and
    at its fastest afterwards."""
    gc.collect()
    tuning.release_freed_memory()
    if device == "cuda":
        torch.cuda.empty_cache()  # cuDNN's search leaves its workspaces, which our side may need
        torch.cuda.reset_peak_memory_stats()
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    measurements = work.reach_peak()
    peak = torch.cuda.max_memory_allocated() if device == "cuda" else peak_resident_bytes("self")
    tuning.keep_freed_memory()
    return measurements | {"peak_bytes": peak}


def serve(args: argparse.Namespace) -> None:
    wait = torch.cuda.synchronize if args.device == "cuda" else torch.cpu.synchronize
    torch.backends.cudnn.benchmark = True
    # As on our side, f32 means f32. NVIDIA's containers turn TF32 on for matmuls too.
    torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = False
    flow = load_flow(args.model, args.device)
    work = Sampling(flow, args) if args.work == "sample" else Training(flow, args)
    wait()
    device = torch.backends.cpu.get_cpu_capability()
    device = torch.cuda.get_device_name() if args.device == "cuda" else device
    print(json.dumps({"device": f"PyTorch {torch.__version__}, {device}"}), flush=True)
    requests = {
        "check": work.check,
        "peak": lambda: measure_peak(work, args.device),
        "round": work.round,
    }
    for line in sys.stdin:
        start = time.perf_counter()
        measurements = requests[line.strip()]()
        wait()
        print(json.dumps(measurements | {"seconds": time.perf_counter() - start}), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", choices=["create", "sample", "train"])
    parser.add_argument("model", type=Path)
    parser.add_argument("--preset", choices=PRESETS, help="what to create")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--precision", choices=["f32", "bf16"], default="f32")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--batch", type=int, default=2)
    parser.add_argument("--compile", choices=["layers", "whole"])
    parser.add_argument("--samples", type=Path, help="uaflow's, to check against")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    if args.work == "create":
        partial = args.model.with_suffix(".partial")
        save_flow(random_flow(PRESETS[args.preset], seed=0), partial)
        partial.replace(args.model)
    else:
        serve(args)


if __name__ == "__main__":
    main()
