"""Type D with two outputs: find Young's modulus and Poisson's ratio of a bar from a file of runs, with no function.

The bar is 10 mm long, with a section of 1 mm². The force F is in N, E in MPa, length in mm and area in mm². The runs
are of length = 10 (1 + F / E) and area = (1 - F nu / E)². The measurements were made with E = 300 and nu = 0.3, a
stretch of up to 0.4 mm that the model lacks, and noise of 0.05 mm and 0.005 mm².
"""

from pathlib import Path

import torchkoh as koh

data = Path(__file__).parent / "data" / "bar"
model = koh.Model(
    parameters={"E": koh.Uniform(200, 400), "nu": koh.Uniform(0, 0.5)},
    inputs=["F"],
    outputs=["length", "area"],
    labels={"F": "F (N)", "E": "E (MPa)", "nu": r"$\nu$", "length": "length (mm)", "area": "area (mm²)"},
)

calibration = koh.Calibration(
    model,
    data / "experiments.csv",
    simulations=data / "simulations.csv",
    surrogate=koh.Surrogate(fit="modular"),  # Fitted to the runs first, which is much faster than a joint fit.
    discrepancy=True,
)
result = calibration.run(seed=0)
print(result)
print(result.predict({"F": [100, 200]}))

output = Path("output/traction")
result.report(output / "report.html")
print(f"\nThe report is in {output}")
