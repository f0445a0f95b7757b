"""Kill a calibration with SIGKILL at random moments, run the same command again, and compare the draws.

python scripts/validation/kill_check.py [--kills 20]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from problems import reference_case

import torchkoh as koh


def calibrate(directory, ess):
    calibration = reference_case("gravity-C")
    print("ready", flush=True)
    calibration.run(ess=ess, seed=0, directory=directory, progress=False)


def check_calibration(folder, kills, ess):
    """Return what went wrong. Each process is killed up to 2.5 s after it starts to sample, or finishes."""

    def start(name):
        process = subprocess.Popen(
            [sys.executable, __file__, "--child", str(folder / name), "--ess", str(ess)], stdout=subprocess.PIPE
        )
        with process.stdout:
            process.stdout.readline()
        return process

    faults, generator, names, killed = [], np.random.default_rng(0), ["run-0"], 0
    while killed < kills:
        process = start(names[-1])
        time.sleep(generator.uniform(0, 2.5))
        process.kill()
        if process.wait() == 0:
            names.append(f"run-{len(names)}")
        else:
            faults += [f"A run ended by itself with code {process.returncode}."] * (process.returncode > 0)
            killed += 1
    faults += [f"{name} did not finish." for name in (names[-1], "whole") if start(name).wait()]
    whole = koh.load(folder / "whole").samples["g"]
    return faults + [
        f"{name} has other draws." for name in names if not np.array_equal(koh.load(folder / name).samples["g"], whole)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--ess", type=int, default=150_000)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        calibrate(arguments.child, arguments.ess)
        return
    with tempfile.TemporaryDirectory() as folder:
        faults = check_calibration(Path(folder), arguments.kills, arguments.ess)
    print("\n".join(faults) or f"After {arguments.kills} kills, the draws equal those of an uninterrupted run.")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
