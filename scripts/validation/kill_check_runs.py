"""Kill a set of simulator runs with SIGKILL at random moments, run the same command again, and count the runs.

python scripts/validation/kill_check_runs.py [--kills 20]

Kills take turns: the parent alone, whose workers must store their runs and leave, then the parent with its workers.
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

from torchkoh.runs.store import open_store

PROGRAM = """
import sys, time
with open(sys.argv[1], "a") as log:
    log.write(sys.argv[2] + "\\n")
time.sleep(0.15)
print(2 * float(sys.argv[2]))
"""
RUNS_PER_KILL = 14


def simulate(folder, runs):
    import torchkoh as koh

    command = koh.Command([sys.executable, "-S", "-c", PROGRAM, folder / "starts.log", "{a}"])
    model = koh.Model(command, parameters={"a": koh.Uniform(0, runs)})
    koh.simulate(model, {"a": range(runs)}, directory=folder / "runs", workers=2, progress=False)


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def check_runs(folder, kills):
    """Return what went wrong. Each process is killed up to 0.6 s after it has started its first run."""
    runs, store, log = RUNS_PER_KILL * kills, open_store(folder / "runs"), folder / "starts.log"
    command = [sys.executable, __file__, "--child", str(folder), "--kills", str(kills)]
    faults, generator, allowed = [], random.Random(0), Counter()
    log.touch()

    def starts():
        return Counter(map(float, log.read_text().split()))

    def finished():
        return {store.read(key).point["a"] for key in store.keys()}  # noqa: SIM118

    for kill in range(kills):
        before = log.stat().st_size
        process = subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL)
        while log.stat().st_size == before and process.poll() is None:
            time.sleep(0.02)
        time.sleep(generator.uniform(0, 0.6))
        if process.poll() is not None:
            return [*faults, f"Process {kill} ended by itself with code {process.returncode}."]
        family, earlier = psutil.Process(process.pid).children(recursive=True), set(allowed)
        (os.killpg if kill % 2 else os.kill)(process.pid, signal.SIGKILL)
        process.wait()
        deadline = time.monotonic() + 20
        while any(map(alive, family)) and time.monotonic() < deadline:
            time.sleep(0.05)
        faults += [f"Process {member.pid} lingers." for member in family if alive(member)]
        cut_short = set(starts()) - finished()
        if not kill % 2 and cut_short - earlier:
            faults.append(f"Orphaned workers lost the runs {cut_short - earlier}.")
        for value in cut_short:
            allowed[value] = starts()[value]
    if subprocess.run(command, check=False).returncode:
        return [*faults, "The last process failed."]
    faults += [f"Run {value} was repeated." for value, count in starts().items() if count > 1 + allowed[value]]
    expected = ["a,y", *(f"{float(value)},{2.0 * value}" for value in range(runs))]
    return faults + ["The table is wrong."] * ((store.path / "runs.csv").read_text().splitlines() != expected)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--child", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        simulate(arguments.child, RUNS_PER_KILL * arguments.kills)
        return
    with tempfile.TemporaryDirectory() as folder:
        faults = check_runs(Path(folder), arguments.kills)
    print("\n".join(faults) or f"After {arguments.kills} kills, the table is whole and no finished run was repeated.")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
