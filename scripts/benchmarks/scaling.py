"""Check torchkoh's targets for large problems, and print a row of Markdown for each.

    python scripts/benchmarks/scaling.py [--only NAME ...] [--public FOLDER] [--timeout SECONDS] [--quick]

Every measurement is made in a fresh process. docs/benchmarks.md gives the method.
"""

import argparse
import json
import os
import subprocess
import sys
from functools import partial
from statistics import median

from parts.peers import IMPORT_PATH

LINEAR_GROWTH = 12
"""Ten times the size may take this many times as long."""
IMPORTS = """
import json, time, torch
from parts.memory import peak_gigabytes
started = time.perf_counter()
import torchkoh
imported = time.perf_counter()
torchkoh.Calibration
print(json.dumps([imported - started, time.perf_counter() - started, peak_gigabytes()]))
"""


def fresh(options, *arguments):
    command, variables = [sys.executable, *arguments], {**os.environ, "PYTHONPATH": IMPORT_PATH}
    done = subprocess.run(command, stdout=subprocess.PIPE, env=variables, timeout=options.timeout, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def measure(options, work, **job):
    return fresh(options, "-m", "parts.measurements", json.dumps({**vars(options), "work": work, **job}))


def cost(run):
    state = "converged" if run["converged"] else "not converged"
    return f"{state} in {run['seconds']:.1f} s, {run['gigabytes']:.2f} GB"


def density(options):
    run, by_kind = measure(options, "density"), {}
    for figure in run["ratios"]:
        by_kind.setdefault(figure["kind"], []).append(f"{figure['ratio']:.1f}")
    text = "; ".join(f"{kind}: {', '.join(ratios)}" for kind, ratios in by_kind.items())
    met = all(figure["ratio"] <= 2.5 for figure in run["ratios"])
    return f"{text} ({run['seconds']:.0f} s, {run['gigabytes']:.2f} GB)", met


def borehole(runs, seconds, gigabytes, options):
    size, measurements = (runs // 100 + 40, 10) if options.quick else (runs, 100)
    run = measure(options, "borehole", size=size, measurements=measurements, joint=False)
    met = run["converged"] and run["covered"] and run["seconds"] <= seconds and run["gigabytes"] < gigabytes
    return f"{cost(run)}; Kw in ({run['lower']:,.0f}, {run['upper']:,.0f})", met


def joint(options):
    size, measurements = (20, 10) if options.quick else (100, 30)
    run = measure(options, "borehole", size=size, measurements=measurements, joint=True)
    rate = run["ess"] / run["seconds"]
    return f"{rate:.0f} ESS/s over {run['unknowns']} unknowns; {cost(run)}", run["converged"] and rate >= 100


def aluminium(options):
    if not options.public:
        return "needs `--public FOLDER`", None
    run = measure(options, "aluminium", size=40 if options.quick else 1000)
    text = f"{cost(run)}; {run['covered']} of 12 in their 95% intervals, the furthest at {run['furthest']:.1f} sd"
    return text, run["converged"] and run["seconds"] <= 300 and run["covered"] == 12


def growth(work, options):
    small, large = (measure(options, work, size=size // (100 if options.quick else 1)) for size in (10_000, 100_000))
    ratio, converged = large["seconds"] / small["seconds"], small["converged"] and large["converged"]
    text = " and ".join(f"{run['seconds']:.1f} s, {run['gigabytes']:.2f} GB" for run in (small, large))
    met = converged and ratio <= LINEAR_GROWTH and large["gigabytes"] < 2
    return f"{text}: {ratio:.1f} times as long" + ("" if converged else "; not converged"), met


def linear(options):
    run = measure(options, "linear", size=5 if options.quick else 50)
    met = run["converged"] and run["seconds"] <= 60 and run["mean_error"] < 0.1 and run["sd_error"] < 0.1
    return f"{cost(run)}; means within {run['mean_error']:.2f} sd, sds within {run['sd_error']:.0%}", met


def imports(options):
    runs = [fresh(options, "-c", IMPORTS) for _ in range(1 if options.quick else 3)]
    bare, whole, gigabytes = map(median, zip(*runs, strict=True))
    return f"{bare:.3f} s, and {whole:.2f} s with `torchkoh.Calibration`; {gigabytes:.2f} GB", bare <= 0.6


ROWS = {
    "density": ("batched density at 50, 100 and 200 rows", "within 2.5 times a bare batched Cholesky", density),
    "borehole": (
        "borehole, type D, 1,000 runs",
        "converged in 60 s, under 2 GB, Kw's interval holds 11,200",
        partial(borehole, 1000, 60, 2),
    ),
    "borehole-10000": ("the same with 10,000 runs", "10 minutes, under 6 GB", partial(borehole, 10_000, 600, 6)),
    "joint": ("borehole, joint, 100 runs, 30 measurements", "100 ESS/s", joint),
    "al5083": ("Al-5083: 1,000 runs, 11 parameters", "converged in 5 minutes, 12 measurements covered", aluminium),
    "measurements": ("type A, 10,000 and 100,000 measurements", "linear time, under 2 GB", partial(growth, "drops")),
    "predictions": (
        "predictions at 10,000 and 100,000 points",
        "linear time, under 2 GB",
        partial(growth, "predictions"),
    ),
    "parameters": ("type A, 50 parameters", "converged in 60 s, equal to the closed form", linear),
    "import": ("`import torchkoh`", "at most 0.6 s more than `import torch`", imports),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--public", metavar="FOLDER", help="the folder that holds al5083/")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--timeout", type=float, metavar="SECONDS", help="stop any process that takes longer")
    parser.add_argument(
        "--quick", action="store_true", help="tiny runs that test the script; their figures mean nothing"
    )
    options = parser.parse_args()
    print("| work | target | measured | verdict |\n|---|---|---|---|", flush=True)
    for name in options.only:
        work, target, check = ROWS[name]
        try:
            figure, met = check(options)
        except subprocess.TimeoutExpired:
            figure, met = f"stopped after {options.timeout:g} s", None
        except subprocess.CalledProcessError as error:
            figure, met = f"failed with exit status {error.returncode}", False
        verdict = "not judged" if met is None or options.quick else "met" if met else "**missed**"
        print(f"| {work} | {target} | {figure} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
