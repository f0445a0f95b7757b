"""Screen the parameters of the borehole model by their Sobol indices, fix the negligible ones and calibrate the rest.

Lengths and heads are in m, Kw in m/year, Tu and Tl in m²/year and the flow in m³/year. The data are made with
Kw = 11,000, Tu = 80,000, Tl = 90 and noise of 2 m³/year.
"""

from pathlib import Path

import numpy as np

import torchkoh as koh


def borehole(rw, Hu, Hl, L, r, Kw, Tu, Tl):
    reach = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (reach * (1 + 2 * L * Tu / (reach * rw**2 * Kw) + Tu / Tl))


generator = np.random.default_rng(0)
sites = generator.uniform([0.05, 990, 700, 1120, 100], [0.15, 1110, 820, 1680, 50000], (30, 5)).T
measured = dict(zip(["rw", "Hu", "Hl", "L", "r"], sites, strict=True))
measured["flow"] = borehole(**measured, Kw=11000, Tu=80000, Tl=90) + generator.normal(0, 2, 30)

priors = {"Kw": koh.Uniform(9855, 12045), "Tu": koh.Uniform(63070, 115600), "Tl": koh.Uniform(63.1, 116)}
model = koh.Model(borehole, parameters=priors, outputs=["flow"])

indices = koh.sobol(koh.Calibration(model, measured))
print(indices.to_string(float_format="{:.4f}".format))
output = Path("output/screening")
output.mkdir(parents=True, exist_ok=True)
koh.plot_sobol(indices).savefig(output / "sobol.png")

fixed = {name: float(priors[name].quantile(0.5)) for name in indices.query("advice == 'fix'")["parameter"]}
print(f"\nFixed at the medians of their priors: {fixed}\n")
smaller = koh.Model(borehole, parameters=priors | fixed, outputs=["flow"])
result = koh.Calibration(smaller, measured).run(seed=0)
print(result)
result.report(output / "report.html")
print(f"\nThe plot and the report are in {output}")
