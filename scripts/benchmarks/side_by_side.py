"""Time this checkout against another one, such as a release, in fresh processes that take turns.

    python scripts/benchmarks/side_by_side.py OTHER_CHECKOUT [--cases NAME ...] [--seeds 5]

It prints the median seconds of each, and this checkout's as a share of the other's.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

SCRIPTS = Path(__file__).resolve().parent.parent
REFERENCE = ("gravity-A", "gravity-C", "cobb-B", "traction-D")
CASES = (*REFERENCE, "borehole", "joint", "measurements", "predictions", "parameters")


def seconds(case, seed):
    """In this process, after the imports. A reference case counts the seconds for an ESS of 20,000."""
    import gpytorch  # noqa: F401
    import numpy as np
    from parts import workloads
    from problems import reference_case
    from scipy import stats  # noqa: F401

    import torchkoh as koh

    first, started = workloads.drops(20).run(seed=0, progress=False), time.perf_counter()
    if case in REFERENCE:
        result = reference_case(case).run(seed=seed, ess=20_000, progress=False)
        return (time.perf_counter() - started) * 20_000 / result.summary()["ess_bulk"].min()
    if case == "predictions":
        first.predict({"h": np.linspace(3, 55, 30_000)}, "observation")
    else:
        calibrations = {
            "borehole": lambda: workloads.borehole(1000, 100),
            "joint": lambda: workloads.borehole(100, 30, surrogate=koh.Surrogate(fit="joint")),
            "measurements": lambda: workloads.drops(100_000),
            "parameters": lambda: workloads.linear(50)[0],
        }
        assert calibrations[case]().run(seed=seed, progress=False).converged
    return time.perf_counter() - started


def measure(checkout, case, seed):
    path = os.pathsep.join(map(str, (checkout, SCRIPTS / "benchmarks", SCRIPTS / "validation")))
    code = f"import side_by_side; print(side_by_side.seconds({case!r}, {seed}))"
    command = [sys.executable, "-P", "-W", "ignore", "-c", code]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    print("| case | the other | this | share |\n|---|---|---|---|")
    for case in arguments.cases:
        checkouts = (arguments.other.resolve(), SCRIPTS.parent)
        runs = [[measure(checkout, case, seed) for checkout in checkouts] for seed in range(arguments.seeds)]
        other, this = map(median, zip(*runs, strict=True))
        print(f"| {case} | {other:.2f} | {this:.2f} | {this / other:.2f} |", flush=True)
