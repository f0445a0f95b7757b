"""Approximate the posterior of gravity.py with VBMC, and compare it with that of the default sampler.

VBMC is meant for models that are slow to call. This one is quick, so here the default sampler is much the faster.
"""

from pathlib import Path

import torchkoh as koh


def fall_time(h, g):
    return (2 * h / g) ** 0.5


drops = Path(__file__).parent / "data" / "gravity" / "experiments.csv"
output = Path("output/variational")
model = koh.Model(fall_time, parameters={"g": koh.Uniform(7, 12)}, outputs=["t"])
calibration = koh.Calibration(model, drops, discrepancy=True)

print("The default sampler draws from the posterior itself:")
print(calibration.run(seed=0))

print("\nVBMC fits a mixture of Gaussians to it:")
variational = calibration.run(method="vbmc", seed=0)
print(variational)
variational.plot(output)
print(f"\nThe figures are in {output}")
