"""Calibrate a damped oscillator against a curve of 400 points, through a basis surrogate of 60 runs.

Times are in s and displacements in mm. The measurements were made with damping 0.5, frequency 4.2 and noise of 0.05 mm.
"""

from pathlib import Path

import numpy as np

import torchkoh as koh


def displacement(t, damping, frequency):
    return np.exp(-damping * t) * np.cos(frequency * t)


times = np.linspace(0, 3, 400)
measured = {"t": times, "x": displacement(times, 0.5, 4.2) + np.random.default_rng(0).normal(0, 0.05, len(times))}
model = koh.Model(
    displacement, parameters={"damping": koh.Uniform(0.2, 1), "frequency": koh.Uniform(3, 6)}, outputs=["x"]
)

# The function is called 60 times, each time for the whole curve.
result = koh.Calibration(model, measured, simulations=60, surrogate=koh.Surrogate(outputs="basis")).run(seed=0)
print(result)
print(result.predict({"t": [0.25, 1.5]}))
report = Path("output/curve/report.html")
result.report(report)
print(f"\nThe report is {report}")
