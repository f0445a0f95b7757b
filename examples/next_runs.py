"""Spend a few runs of an expensive model where they matter, and then choose the next experiment.

The data are made with a rate of 0.7 and noise of 0.01.
"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import torchkoh as koh


def remaining(time, rate):
    return np.exp(-rate * time)


times = np.linspace(0.2, 4, 10)
measured = {"time": times, "y": remaining(times, 0.7) + np.random.default_rng(0).normal(0, 0.01, 10)}
model = koh.Model(remaining, parameters={"rate": koh.Uniform(0.1, 3)})
calibration = koh.Calibration(model, measured, simulations=8, surrogate=koh.Surrogate(fit="modular"), noise=0.01)

# Twice: propose four runs, make them, and calibrate again. With directory=..., this survives a kill.
with ThreadPoolExecutor(1) as executor:
    result = koh.calibrate_adaptively(calibration, rounds=2, runs_per_round=4, ess=1000, executor=executor)
print(result.summary())
print("\nThe runs that were added:", result.runs.tail(8), sep="\n")

ranking = koh.rank_experiments(result, {"time": [0.2, 0.5, 1, 1.5, 2, 3, 4]})
print("\nWhen to measure next:", ranking, sep="\n")

output = Path("output/next_runs")
output.mkdir(parents=True, exist_ok=True)
result.runs.to_csv(output / "runs.csv", index=False)
ranking.to_csv(output / "experiments.csv", index=False)
print(f"\nThe tables are in {output}")
