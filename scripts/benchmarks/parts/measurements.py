"""One measurement for scaling.py, in a process of its own: `python -m parts.measurements JOB`, with JOB in JSON.

It prints its figures as JSON. The clock starts after the imports and before the problem is stated.
"""

import json
import sys
import time
import timeit
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch

import torchkoh.calibration
from parts import workloads
from parts.linear_algebra import clock
from parts.memory import peak_gigabytes


def run(calibration, job, started):
    limits = {"ess": 400, "max_seconds": 2} if job.quick else {}
    result = calibration.run(seed=job.seed, progress=False, **limits)
    seconds, summary = time.perf_counter() - started, result.summary()
    figures = {"converged": bool(result.converged), "ess": float(summary["ess_bulk"].min()), "unknowns": len(summary)}
    return result, summary, {"seconds": seconds, **figures}


def borehole(job, started):
    options = {"surrogate": torchkoh.Surrogate(fit="joint")} if job.joint else {}
    calibration = workloads.borehole(job.size, job.measurements, device=job.device, **options)
    _, summary, figures = run(calibration, job, started)
    lower, upper = summary.loc["Kw", ["lower", "upper"]].tolist()
    return figures | {"lower": lower, "upper": upper, "covered": lower < workloads.TRUE_KW < upper}


def aluminium(job, started):
    calibration, measured = workloads.aluminium(Path(job.public, "al5083"), job.size, device=job.device)
    result, _, figures = run(calibration, job, started)
    predicted = result.predict(component="observation", draws=50 if job.quick else 2000).set_index("output")
    predicted = predicted.loc[measured.index]
    return figures | {
        "covered": int(measured.between(predicted["lower"], predicted["upper"]).sum()),
        "furthest": float((abs(measured - predicted["mean"]) / predicted["sd"]).max()),
    }


def drops(job, started):
    return run(workloads.drops(job.size, device=job.device), job, started)[2]


def predictions(job, started):
    result, _, figures = run(workloads.drops(20, device=job.device), job, started)
    started = time.perf_counter()
    result.predict({"h": np.linspace(3, 55, job.size)})
    return figures | {"seconds": time.perf_counter() - started}


def linear(job, started):
    calibration, exact = workloads.linear(job.size, device=job.device)
    _, summary, figures = run(calibration, job, started)
    return figures | {
        "mean_error": float((abs(summary["mean"] - exact["mean"]) / exact["sd"]).max()),
        "sd_error": float(abs(summary["sd"] / exact["sd"] - 1).max()),
    }


def seconds_each(work, batch):
    return timeit.timeit(lambda: work(batch), timer=clock, number=1) / len(batch)


def density(job, started):
    """The bare factorisation gets its best batch size, since large batches fall out of the cache.

    The two take turns, so that a change in the machine's speed affects both alike.
    """
    figures, batch = [], 8 if job.quick else 512
    for rows in (50, 100, 200):
        x = torch.linspace(0, 1, rows, dtype=torch.float64, device=job.device)
        matrix = torch.exp(-((x[:, None] - x) ** 2)) + 0.01 * torch.eye(rows).to(x)
        stacks = [matrix.repeat(size, 1, 1) for size in (batch // 8, batch // 2, max(batch // 32, 1))]
        for kind, kernel in product("CB", ("sqexp", None)):
            function = workloads.with_covariance_of(rows, kind, kernel, device=job.device).density()
            points = 0.5 * function.sample_prior(batch, np.random.default_rng(job.seed))
            works = [(function, points), *((torch.linalg.cholesky_ex, stack) for stack in stacks)]
            best = np.min([[seconds_each(*work) for work in works] for _ in range(1 if job.quick else 15)], 0)
            ratio = float(best[0] / best[1:].min())
            figures.append({"rows": rows, "kind": f"{kind}, {kernel or 'default'}", "ratio": ratio})
    return {"seconds": time.perf_counter() - started, "ratios": figures}


def main():
    job = SimpleNamespace(**json.loads(sys.argv[1]))
    work = {work.__name__: work for work in (borehole, aluminium, drops, predictions, linear, density)}[job.work]
    print(json.dumps(work(job, time.perf_counter()) | {"gigabytes": peak_gigabytes()}))


if __name__ == "__main__":
    main()
