"""What the cluster tests share: namespaces to run in, a tiny training task, and their verdict.

A test has its own network, mounts, host name and process ids, and keeps its files in a private
tmpfs. So it cannot reach the machine's network or daemons, and however it ends, the kernel removes
every process, link and file that it made.
"""

import json
import os
import random
import re
import signal
import struct
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
MANUAL = HERE.parents[1] / "docs/training.md"
SCRATCH = Path("/run/scratch")
CONFIG = HERE / "tiny.yaml"


class CheckError(Exception):
    pass


def require(condition, message):
    if not condition:
        raise CheckError(message)


def run(*words, **options):
    """Returns the output of a command that must succeed."""
    words = [str(word) for word in words]
    done = subprocess.run(words, capture_output=True, text=True, **options)
    require(done.returncode == 0, f"{words} gave {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout.strip()


def wait_until(condition, seconds, what):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        require(time.monotonic() < deadline, f"waited {seconds:.0f} s in vain for {what}")
        time.sleep(0.1)
    return result


def write_script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


def enter(seconds, addresses):
    """Restarts this script in the sandbox, for at most `seconds`. `addresses` names its hosts."""
    if "UAFLOW_SANDBOX" not in os.environ:
        if os.geteuid() != 0:
            sys.exit("This test makes namespaces, so it must run as root.")
        program = Path(os.environ.get("UAFLOW_BUILD", "build"), "uaflow").resolve()
        # No setting of the machine's Slurm or MPI is passed on.
        kept = {name: os.environ[name] for name in ["LD_LIBRARY_PATH"] if name in os.environ}
        path = f"{SCRATCH}/bin:{os.environ['PATH']}:/usr/sbin:/sbin"
        # Process 1 is a shell, which reaps orphans. All processes die with it.
        unshare = "unshare --net --mount --uts --ipc --pid --fork --kill-child --mount-proc"
        limited = ["sh", "-c", f'timeout --foreground -s KILL {seconds + 10} "$@"; exit', "sh"]
        words = ["setpriv", "--pdeathsig=KILL", *unshare.split(), *limited, sys.executable, "-Bu"]
        environment = {**kept, "PATH": path, "UAFLOW_SANDBOX": str(program)}
        os.execvpe(words[0], words + sys.argv, environment)
    require(os.getppid() < 10, "UAFLOW_SANDBOX is set outside the sandbox")
    signal.signal(signal.SIGALRM, lambda *_: give_up(f"the test did not end within {seconds} s"))
    signal.signal(signal.SIGINT, lambda *_: give_up("interrupted"))
    signal.alarm(seconds)
    for folder in ["/run", "/dev/shm"]:
        run("mount", "-t", "tmpfs", "tmpfs", folder)
    for folder in ["bin", "tmp"]:
        (SCRATCH / folder).mkdir(parents=True)
    (SCRATCH / "bin/uaflow").symlink_to(os.environ["UAFLOW_SANDBOX"])
    os.chdir(SCRATCH)
    os.environ.update(HOME=str(SCRATCH), TMPDIR=f"{SCRATCH}/tmp", HWLOC_COMPONENTS="-gl,-opencl")
    hosts = "".join(f"{address} {name}\n" for name, address in addresses.items())
    for name, text in [
        ("hosts", f"{hosts}127.0.0.1 localhost\n"),
        ("nsswitch.conf", "passwd: files\ngroup: files\nhosts: files\n"),
    ]:
        Path(name).write_text(text)
        run("mount", "--bind", name, f"/etc/{name}")
    run("ip", "link", "set", "lo", "up")
    write_data()


def give_up(reason):
    print(f"FAILED: {reason}", flush=True)
    os._exit(1)


def write_data():
    """x.h5: 200 random arrays [4, 8, 8], in ten classes."""
    generator = random.Random(0)
    values = [generator.gauss(0, 0.5) for _ in range(200 * 4 * 8 * 8)]
    write_npy("x.npy", "<f4", (200, 4, 8, 8), struct.pack(f"<{len(values)}f", *values))
    write_npy("y.npy", "|u1", (200,), bytes(row % 10 for row in range(200)))
    run("uaflow", "prepare", "x.npy", "--labels", "y.npy", "--channels", "first", "--out", "x.h5")


def write_npy(name, dtype, shape, data):
    header = str({"descr": dtype, "fortran_order": False, "shape": shape}).ljust(117) + "\n"
    Path(name).write_bytes(b"\x93NUMPY\1\0" + struct.pack("<H", 118) + header.encode() + data)


def losses(folder):
    lines = (folder / "metrics.jsonl").read_text().splitlines()
    return [(row["step"], row["loss"]) for row in map(json.loads, lines)]


def require_same_run(folder, reference):
    last = max((reference / "checkpoints").iterdir()).relative_to(reference)
    for name in ["model.safetensors", last]:
        same = (folder / name).read_bytes() == (reference / name).read_bytes()
        require(same, f"{name} differs from the uninterrupted run's")
    require(losses(folder) == losses(reference), "the logged losses differ")


def stated_seconds(failure):
    """The seconds, beyond any --timeout, in which the manual says that this failure ends a job."""
    row = re.search(rf"^\| [^|]*{failure}.*?(\d+) s \|$", MANUAL.read_text(), re.MULTILINE)
    require(row, f"the manual states no time for '{failure}'")
    return int(row[1])


def chosen(checks):
    """The names on the command line, or else all."""
    if unknown := set(sys.argv[1:]) - set(checks):
        sys.exit(f"No check is called {unknown.pop()}. They are: {' '.join(checks)}")
    return sys.argv[1:] or list(checks)


def verdict(name, check):
    """Runs a check, which returns what it saw. Returns whether it passed."""
    try:
        print(f"ok      {name}: {check()}\n", end="")  # one write, since checks run in threads
    except CheckError as error:
        print(f"FAILED  {name}: {error}")
        return False
    return True


def finish(verdicts):
    print(f"{sum(verdicts)} passed, {len(verdicts) - sum(verdicts)} failed")
    sys.exit(not all(verdicts))
