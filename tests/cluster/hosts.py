"""Trains on two hosts, which are network namespaces joined by a veth pair, and cuts the link.

The cut is silent: each host drops what arrives, so a sender sees no error. To make it at an exact
moment, one rank runs under gdb, which cuts the link at a breakpoint.
"""

import json
import os
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from sandbox import (
    CONFIG,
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

HOSTS = {"near": "192.0.2.1", "far": "192.0.2.2"}  # mpirun and ranks 0 and 1 are on the first
RANKS, STEPS, TIMEOUT = 4, 30, 10
TRAIN = ["train", CONFIG, "--out=run", "--resume", "--set", "train.shard=true"]
SAMPLE = ["sample", SCRATCH / "uninterrupted/run/model.safetensors", "--out=run", "--num=64"]
SAMPLE += ["--batch=2", "--steps=2"]


class Cut(NamedTuple):
    """The link is cut as `rank` makes its `call`th call of `function`."""

    rank: int
    function: str
    call: int = 1
    row: str = "a rank stalls"  # of the manual's table of deadlines
    command: list = TRAIN
    keepalive: bool = False  # mpirun notices the cut before the ranks do


CUTS = {
    "before_mpi": Cut(2, "ua_ranks_start", row="a rank never starts"),
    "first_message": Cut(2, "PMPI_Comm_split_type", row="a rank never starts"),
    "set_up": Cut(2, "ua_trainer_create"),
    "step": Cut(2, "ua_trainer_step", 15),
    "gradients": Cut(0, "PMPI_Ireduce", 150),
    "keepalive": Cut(2, "ua_trainer_step", 15, keepalive=True),
    "checkpoint": Cut(0, "ua_checkpoint_save", 2),
    "after_checkpoint": Cut(0, "ua_model_save", 2),
    "last_checkpoint": Cut(0, "ua_model_save", 3),
    "end": Cut(2, "ua_ranks_finish"),
    "sampling": Cut(2, "ua_ranks_gather", 3, command=SAMPLE),
    "sampling_end": Cut(2, "ua_ranks_finish", command=SAMPLE),
}

# In place of ssh. All that mpirun and its daemon then say to each other crosses the link.
ON_HOST = """host=$1; shift
exec ip netns exec "$PAIR-$host" unshare --uts sh -c "hostname $host; $*" """
# A rank's messages and status go to files, since those of the far host cannot reach mpirun.
RANK = """rank=$OMPI_COMM_WORLD_RANK
[ -e gdb.$rank ] && set -- gdb -nx -batch-silent -readnever -return-child-result -x gdb.$rank \\
    --args "$@"
trap : TERM
sh -c 'echo $$ >pid.$0; exec "$@"' $rank "$@" 2>errors.$rank
status=$?
echo $status >status.$rank
exit $status"""
GDB = """handle all nostop noprint pass
set breakpoint pending on
tbreak {function}
ignore 1 {earlier_calls}
run
shell cut-link
continue
"""
CUT_LINK = f"""for host in {" ".join(HOSTS)}; do
    ip netns exec "$PAIR-$host" nft 'table inet cut {{ chain in {{
        type filter hook input priority 0; iifname "wire" drop; }}; }}'
done
touch cut"""


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rsplit(")")[-1].split()[0] != "Z"
    except OSError:
        return False


class Pair:
    """Two hosts that share a folder."""

    def __init__(self, name):
        self.name, self.folder = name, SCRATCH / name
        self.folder.mkdir()
        near, far = self.spaces = [f"{name}-{host}" for host in HOSTS]
        for space in self.spaces:
            run("ip", "netns", "add", space)
        run("ip", "-n", near, "link", "add", "wire", "type", "veth", "peer", "wire", "netns", far)
        for space, address in zip(self.spaces, HOSTS.values(), strict=True):
            run("ip", "-n", space, "address", "add", f"{address}/24", "dev", "wire")
            for link in ["lo", "wire"]:
                run("ip", "-n", space, "link", "set", link, "up")

    def start(self, command, timeout, options=""):
        words = ["on-host", "near", "exec mpirun --allow-run-as-root --host near:2,far:2"]
        words += ["--bind-to none --mca plm_rsh_agent on-host --mca btl self,vader,tcp"]
        words += [options, "rank uaflow", *command, f"--device=cpu --threads=1 --timeout={timeout}"]
        (self.folder / "tmp").mkdir(exist_ok=True)
        own = {"PAIR": self.name, "TMPDIR": f"{self.folder}/tmp"}
        own["OMPI_MCA_btl_vader_backing_directory"] = own["TMPDIR"]
        with (self.folder / "errors.mpirun").open("a") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            return subprocess.Popen(words, cwd=self.folder, env=os.environ | own, **streams)

    def complete(self, command):
        mpirun = self.start(command, 60)
        wait_until(lambda: mpirun.poll() is not None, 200, "the run's end")
        require(mpirun.returncode == 0, f"mpirun gave {mpirun.returncode}")

    def numbers(self, kind):
        return [int(text) for path in self.folder.glob(f"{kind}.*") if (text := path.read_text())]

    def errors(self, who):
        return (self.folder / f"errors.{who}").read_text()

    def processes(self):
        return [pid for space in self.spaces for pid in run("ip", "netns", "pids", space).split()]

    def mend(self):
        (self.folder / "cut").unlink()
        for script in self.folder.glob("gdb.*"):
            script.unlink()
        for space in self.spaces:
            run("ip", "netns", "exec", space, "nft", "delete table inet cut")

    def kill(self):
        subprocess.run(["kill", "-KILL", *self.processes()], capture_output=True)


def uninterrupted(pair):
    plan = json.loads(run("uaflow", *TRAIN, "--dry-run", "--json", "--device=cpu"))
    pair.complete(TRAIN)
    link = json.loads(run("ip", "-n", pair.spaces[0], "-s", "-j", "link", "show", "wire"))[0]
    sent, received = (link["stats64"][way]["bytes"] for way in ["tx", "rx"])
    # For each parameter and step, a gradient or the new weight must cross in each direction.
    least = STEPS * plan["gradient_bytes"]
    seen = f"{sent:,} bytes sent over the link and {received:,} received; {least:,} of gradients"
    require(min(sent, received) >= least, seen)
    return seen


STARTING = threading.Lock()  # one job computes at a time, while those that were cut wait together


def cut_and_resume(pair):
    cut = CUTS[pair.name]
    script = GDB.format(function=cut.function, earlier_calls=cut.call - 1)
    (pair.folder / f"gdb.{cut.rank}").write_text(script)
    mark = pair.folder / "cut"
    limit = TIMEOUT + stated_seconds(cut.row)
    # mpirun probes its daemon after 300 idle seconds, and gives up after 9 probes, 20 s apart. That
    # is shortened, to end either before the ranks' timeout or long after it.
    probes = ["time 3", "intvl 1", "probes 3"] if cut.keepalive else [f"time {limit}"]
    options = " ".join(f"--mca oob_tcp_keepalive_{setting}" for setting in probes)
    with STARTING:
        mpirun = pair.start(cut.command, TIMEOUT, options)
        wait_until(lambda: mark.exists() or mpirun.poll() is not None, 200, "the cut")
    require(mark.exists(), "the job ended before the cut")
    cut_at = mark.stat().st_mtime

    pids = pair.numbers("pid")
    require(len(pids) == RANKS, f"only {len(pids)} ranks started")
    wait_until(lambda: not any(map(is_running, pids)), cut_at + limit - time.time(), "the ranks")
    seen = f"the last rank ended {time.time() - cut_at:.1f} s after the cut ({limit} s allowed)"
    if cut.keepalive:
        wait_until(lambda: not pair.processes(), cut_at + limit - time.time(), "mpirun")
        require("lost communication" in pair.errors("mpirun"), "mpirun does not name the cause")
    else:
        for host, ranks in zip(HOSTS, [(0, 1), (2, 3)], strict=True):
            said = "".join(map(pair.errors, ranks))
            require(re.search(r"^uaflow.*--timeout", said, re.M), f"no error on the {host} host")

    # The first mpirun may still be waiting for its daemon, which must not hinder a resume.
    pair.mend()
    require(0 not in pair.numbers("status"), "a rank reported success")
    if cut.command == TRAIN:
        with STARTING:
            pair.complete(TRAIN)
        require_same_run(pair.folder / "run", SCRATCH / "uninterrupted/run")
        step = re.search(r"resuming from \S+step-(\d+)", pair.errors(0))
        seen += f"; the same bits from step {int(step[1]) if step else 0}"
    wait_until(lambda: mpirun.poll() is not None, 130, "mpirun to end")
    require(mpirun.returncode != 0, "mpirun reported success")
    return seen


def on_new_hosts(name, check):
    def with_logs():
        pair = Pair(name)
        try:
            return check(pair)
        except CheckError as error:
            logs = sorted(pair.folder.glob("errors.*"))
            tails = "".join(f"\n--- {log.name}\n{log.read_text()[-1000:]}" for log in logs)
            raise CheckError(f"{error}{tails}") from None
        finally:
            pair.kill()

    return verdict(name, with_logs)


if __name__ == "__main__":
    enter(900, HOSTS)
    names = chosen(CUTS)
    for name, text in [("on-host", ON_HOST), ("rank", RANK), ("cut-link", CUT_LINK)]:
        write_script(SCRATCH / "bin" / name, text)
    print(run("mpirun", "--version").splitlines()[0])
    if not on_new_hosts("uninterrupted", uninterrupted):
        sys.exit(1)
    with ThreadPoolExecutor(4) as pool:
        finish([True, *pool.map(lambda name: on_new_hosts(name, cut_and_resume), names)])
