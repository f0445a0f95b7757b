"""Do I need a discrepancy? Compare types A and C on a ball that feels drag, and on one that does not."""

from pathlib import Path

import numpy as np
import pandas as pd

import torchkoh as koh


def fall_time(h, g):
    return (2 * h / g) ** 0.5


model = koh.Model(fall_time, parameters={"g": koh.Uniform(7, 12)}, outputs=["t"])
in_air = pd.read_csv(Path(__file__).parent / "data" / "gravity" / "experiments.csv")
in_vacuum = in_air.assign(t=fall_time(in_air["h"], 9.81) + np.random.default_rng(0).normal(0, 0.02, len(in_air)))

for place, drops in {"air": in_air, "a vacuum": in_vacuum}.items():
    results = {
        "plain": koh.Calibration(model, drops).run(seed=0, progress=False),
        "biased": koh.Calibration(model, drops, discrepancy=True).run(seed=0, progress=False),
    }
    comparison = koh.compare(results)
    print(f"\nIn {place}:\n{comparison}")
    print(results[comparison.preferred].variance_shares({"h": [30, 100]}))
