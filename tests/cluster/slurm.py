"""Runs the job script of docs/training.md under a Slurm of its own, on a private loopback."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from sandbox import (
    CONFIG,
    MANUAL,
    SCRATCH,
    CheckError,
    chosen,
    enter,
    finish,
    require,
    require_same_run,
    run,
    stated_seconds,
    verdict,
    wait_until,
    write_script,
)

# All that is changed in the script. Its config and its first model are tiny ones of the same names.
ON_CPUS = {"--device cuda": "--device cpu"}
ONE_MINUTE = {"--time=24:00:00": "--time=1:00", "USR1@300": "USR1@20"}
REQUEUES = 2  # the second shows that a requeued job is warned again
ENDLESS = 10**9

# The node claims the cores and GPUs that the script asks for. A requeued job waits for cred_expire.
SLURM_CONF = f"""
ClusterName=test
SlurmctldHost=node(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={SCRATCH}/munge.socket,cred_expire=10
StateSaveLocation={SCRATCH}/state
SlurmdSpoolDir={SCRATCH}/spool
TmpFS={SCRATCH}/tmp
PlugStackConfig=/dev/null
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
GresTypes=gpu
NodeName=node NodeAddr=127.0.0.1 CPUs=16 Gres=gpu:4
PartitionName=all Nodes=node Default=YES
"""


def start_daemon(*words):
    with Path(f"{words[0]}.log").open("w") as log:
        subprocess.Popen(words, stdout=log, stderr=log, start_new_session=True)


def start_slurm():
    socket.sethostname("node")
    # getaddrinfo gives Slurm no IPv4 address if 127.0.0.1 is the only one.
    run("ip", "address", "add", "127.0.0.2/8", "dev", "lo")
    Path("slurm.conf").write_text(SLURM_CONF)
    Path("gres.conf").write_text(f"Name=gpu File={SCRATCH}/gpu[0-3]\n")
    for gpu in range(4):
        Path(f"gpu{gpu}").symlink_to("/dev/null")
    os.environ.update(SLURM_CONF=f"{SCRATCH}/slurm.conf", OMPI_MCA_btl="self,vader")
    os.environ.update(OMP_NUM_THREADS="1")
    run("mungekey", "--create", f"--keyfile={SCRATCH}/munge.key")
    files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    start_daemon(
        "munged", "-F", *(f"--{flag}={SCRATCH}/munge.{end}" for flag, end in files.items())
    )
    wait_until(Path("munge.socket").exists, 30, "munged")
    start_daemon("slurmctld", "-D")
    start_daemon("slurmd", "-D")
    wait_until(lambda: run("sinfo", "-h", "-o", "%T") == "idle", 60, "an idle node")


def job_script(changes):
    scripts = re.findall(r"```sh\n(#!/bin/bash\n#SBATCH.*?)```", MANUAL.read_text(), re.DOTALL)
    require(len(scripts) == 1, f"expected one job script in {MANUAL}")
    script = scripts[0]
    for old, new in changes.items():
        require(script.count(old) == 1, f"expected '{old}' once in the job script")
        script = script.replace(old, new)
    return script


class Job:
    def __init__(self, name, steps, changes=None, lr="1e-3", prelude=""):
        self.folder = SCRATCH / name
        self.run = self.folder / "runs/imagenet256"
        self.config = self.folder / "configs/paper/imagenet256/finetune.yaml"
        self.config.parent.mkdir(parents=True)
        self.lr = lr
        self.set_steps(steps)
        (self.folder / "dit-b2.safetensors").symlink_to(SCRATCH / "pretrained/model.safetensors")
        (self.folder / "job.sh").write_text(job_script(ON_CPUS | (changes or {})))
        write_script(self.folder / "uaflow", f'{prelude}\nexec {SCRATCH}/bin/uaflow "$@"')
        own = {"PATH": f"{self.folder}:{os.environ['PATH']}"} if prelude else {}
        self.id = run("sbatch", "--parsable", "job.sh", cwd=self.folder, env=os.environ | own)

    def set_steps(self, steps):
        text = CONFIG.read_text().replace("steps: 30", f"steps: {steps}")
        text = text.replace("checkpoint_every: 10", "checkpoint_every: 2500")
        self.config.write_text(text.replace("lr: 1e-3", f"lr: {self.lr}"))

    def __getitem__(self, key):
        return re.search(rf"\b{key}=(\S+)", run("scontrol", "show", "job", self.id))[1]

    def output(self):
        path = self.folder / f"slurm-{self.id}.out"
        return path.read_text() if path.exists() else ""

    def steps_after(self, words):
        return [int(step) for step in re.findall(rf"{words}(\d+)", self.output())]

    def has_ended(self):
        return self["JobState"] in ["COMPLETED", "FAILED", "TIMEOUT", "CANCELLED", "NODE_FAIL"]

    def require_end(self, state, status, restarts, seconds=300):
        wait_until(self.has_ended, seconds, "the job's end")
        seen = self["JobState"], self["ExitCode"], int(self["Restarts"])
        expected = state, f"{status}:0", restarts
        require(seen == expected, f"state, status and restarts are {seen}, not {expected}")

    def require_crash(self):
        """Rank 2 has just been killed."""
        start = time.monotonic()
        self.require_end("FAILED", 128 + signal.SIGKILL, 0, stated_seconds("a crash"))
        require("task 2: Killed" in self.output(), "the output does not name the rank")
        return f"the job failed {time.monotonic() - start:.1f} s after a rank was killed"


def time_limit():
    job = Job("time_limit", ENDLESS, ONE_MINUTE)
    wait_until(lambda: int(job["Restarts"]) == REQUEUES or job.has_ended(), 400, "the requeues")
    stops = job.steps_after("stopped after step ")
    require(len(stops) == REQUEUES, f"the job is {job['JobState']}, with stops at steps {stops}")
    # Only now is the run given an end, so that it meets the time limit on a machine of any speed.
    steps = stops[-1] + 20
    job.set_steps(steps)
    job.require_end("COMPLETED", 0, REQUEUES)
    resumed = job.steps_after(r"resuming from \S+step-")
    require(resumed == stops, f"it stopped at steps {stops}, but resumed from {resumed}")
    require(job.steps_after("parameters on ") == [4] * (REQUEUES + 1), "expected four ranks")
    reference = Job("uninterrupted", steps)
    reference.require_end("COMPLETED", 0, 0)
    require_same_run(job.run, reference.run)
    return f"requeued at steps {stops}; the same bits at step {steps}"


def divergence():
    job = Job("divergence", 1000, lr="1e30")
    job.require_end("FAILED", 1, 0)
    require("is not finite" in job.output(), "the output does not name the cause")
    return "the job failed, named the cause, and was not requeued"


def crash():
    job = Job("crash", ENDLESS)
    wait_until(lambda: "parameters on" in job.output(), 120, "training to start")
    tasks = [line.split() for line in run("scontrol", "listpids", f"{job.id}.0").splitlines()]
    os.kill(next(int(task[0]) for task in tasks if task[-1] == "2"), signal.SIGKILL)
    return job.require_crash()


def crash_before_mpi():
    """PMIx has not met this rank, so only srun can end the others."""
    prelude = '[ "$SLURM_PROCID" = 2 ] && touch crashed && kill -KILL $$'
    job = Job("crash_before_mpi", ENDLESS, prelude=prelude)
    wait_until((job.folder / "crashed").exists, 120, "the crash")
    return job.require_crash()


def with_logs(check):
    try:
        return check()
    except CheckError as error:
        logs = [*SCRATCH.glob("*.log"), *SCRATCH.glob(f"{check.__name__}/*.out")]
        tails = "".join(f"\n--- {log.name}\n{log.read_text()[-2000:]}" for log in logs)
        raise CheckError(f"{error}{tails}") from None
    finally:
        subprocess.run(["scancel", "--user=root"], capture_output=True)


def set_up():
    start_slurm()
    run("uaflow", "train", CONFIG, "--out=pretrained", "--device=cpu", "--set", "train.loss=mse")
    return run("sinfo", "--version")


if __name__ == "__main__":
    enter(1200, {"node": "127.0.0.1"})
    checks = {check.__name__: check for check in [divergence, crash, crash_before_mpi, time_limit]}
    names = chosen(checks)
    if not verdict("set_up", partial(with_logs, set_up)):
        sys.exit(1)
    finish([verdict(name, partial(with_logs, checks[name])) for name in names])
