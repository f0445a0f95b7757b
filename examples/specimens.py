"""From the files of six tensile tests to the chance that a new specimen yields below 320 MPa.

The files are made up first. Their yield stresses are drawn from a population with a mean of 350 MPa and an sd of 15.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import torchkoh as koh


def voce(strain, yield_stress, gain, rate):
    """The flow stress at a plastic strain."""
    return yield_stress + gain * (1 - np.exp(-rate * strain))


output = Path("output/specimens")
output.mkdir(parents=True, exist_ok=True)
generator, strain = np.random.default_rng(0), np.linspace(0, 0.15, 16)
files = [output / f"S{number}.csv" for number in range(1, 7)]
for file in files:
    stress = voce(strain, generator.normal(350, 15), 180, 20) + generator.normal(0, 3, len(strain))
    pd.DataFrame({"strain": strain, "stress [MPa]": stress}).round(3).to_csv(file, index=False)

model = koh.Model(
    voce,
    parameters={
        "yield_stress": koh.Hierarchical(mean=koh.Uniform(200, 500), sd=koh.HalfNormal(30)),
        "gain": koh.Uniform(0, 400),
        "rate": koh.Uniform(1, 50),
    },
    outputs=["stress"],
    labels={"yield_stress": "yield stress (MPa)", "gain": "gain (MPa)"},
)
calibration = koh.Calibration(model, files)  # Each file of a list is a specimen.
calibration.figure("prior_predictive").savefig(output / "prior_predictive.png")
result = calibration.run(seed=0)
print(result)

# Without a specimen's name, a question is about a new one. At no plastic strain, the stress is the yield stress.
above = result.exceedance({"strain": [0]}, 320)
print(f"\nThe chance that a new specimen yields below 320 MPa is {1 - above['probability'][0]:.1%}.")
result.report(output / "report.html")
print(f"The report is in {output}")
