"""Time a basis surrogate on a curve of 1,000 points with 200 runs, and count how often its intervals hold the truth.

The measurements come from the function itself, not from the surrogate. Every data set reuses one set of runs.
"""

import argparse
import time
import warnings
from dataclasses import replace

import numpy as np

import torchkoh as koh
from torchkoh.inference.running import choose_sampler, run_sampler
from torchkoh.inference.session import Session
from torchkoh.posterior.posterior import Posterior

TIMES, NOISE = np.linspace(0, 4, 1000), 0.05
PRIORS = {"amplitude": koh.Uniform(0.5, 1.5), "damping": koh.Uniform(0.2, 1), "frequency": koh.Uniform(3, 6)}


def ringing(t, amplitude, damping, frequency):
    return amplitude * np.exp(-damping * t) * np.cos(frequency * t)


def timed(*, discrepancy: bool) -> koh.Calibration:
    bias = discrepancy * 0.05 * TIMES
    measured = ringing(TIMES, 1.1, 0.5, 4.2) + bias + np.random.default_rng(0).normal(0, NOISE, len(TIMES))
    wall, process = time.perf_counter(), time.process_time()
    calibration = koh.Calibration(
        koh.Model(ringing, parameters=PRIORS),
        {"t": TIMES, "y": measured},
        simulations=200,
        surrogate=koh.Surrogate(outputs="basis"),
        discrepancy=discrepancy,
    )
    fitting = time.process_time() - process
    result = calibration.run(seed=0, progress=False)
    print(
        f"Type {result.type}: converged={result.converged} in {time.process_time() - process:.1f} s of process time "
        f"({fitting:.1f} s to fit the surrogate), {time.perf_counter() - wall:.1f} s on the clock",
        calibration._posterior.emulator.description,
        result.summary()[["mean", "sd", "ess_bulk"]],
        sep="\n",
        flush=True,
    )
    return calibration


def coverage(posterior: Posterior, count: int) -> None:
    levels, converged, warned = [], 0, 0
    for index in range(count):
        generator, problem = np.random.default_rng([1, index]), posterior.problem
        truth = [prior.sample(1, generator)[0] for prior in PRIORS.values()]
        measured = ringing(TIMES, *truth) + generator.normal(0, NOISE, len(TIMES))
        fresh = replace(problem, dataset=replace(problem.dataset, outputs=measured[:, None]))
        fit = run_sampler(Session(posterior.with_problem(fresh), 400, index), choose_sampler("auto"))
        levels.append((fit.flat < [*truth, NOISE]).mean(0))
        converged, warned = converged + fit.converged, warned + bool(fit.warnings)
    print(f"{converged} of {count} data sets converged, and {warned} had a warning")
    for width in (0.5, 0.95):
        held = (np.abs(np.array(levels) - 0.5) < width / 2).sum(0)
        print(f"{width:.0%} intervals held the truth:", dict(zip(posterior.space.names, held.tolist(), strict=True)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=60, help="how many fresh data sets")
    sets = parser.parse_args().sets
    warnings.simplefilter("always", UserWarning)
    plain = timed(discrepancy=False)
    timed(discrepancy=True)
    if sets:
        coverage(plain._posterior, sets)
