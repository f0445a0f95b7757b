"""Three kinds of discrepancy give three meanings to g, and much the same predictions.

The model ignores drag. The measurements were made with drag and g = 9.81, so the g that fits them best is lower.
"""

from pathlib import Path

import torchkoh as koh


def fall_time(h, g):
    return (2 * h / g) ** 0.5


drops = Path(__file__).parent / "data" / "gravity" / "experiments.csv"
model = koh.Model(fall_time, parameters={"g": koh.Uniform(7, 12)}, outputs=["t"])

for kind in ("gp", "scaled", "orthogonal"):
    calibration = koh.Calibration(model, drops, discrepancy=koh.Discrepancy(kind=kind))
    result = calibration.run(ess=400, seed=0, progress=False)
    g, time = result.samples["g"], result.predict({"h": [30]}).iloc[0]
    print(f"{kind:>10}: g = {g.mean():.2f} +- {g.std():.2f}; from 30 m, t = {time['mean']:.3f} +- {time['sd']:.3f} s")
