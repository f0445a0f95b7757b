"""Type B: find the elasticities of a Cobb-Douglas production function that is treated as expensive to run.

Labour L is near 50 and capital K near 200, in the economy's own units. The data are made with alpha = 0.6,
gamma = 0.35 and noise of 1.
"""

from pathlib import Path

import numpy as np

import torchkoh as koh


def production(T, L, K, alpha, gamma):
    return T * L**alpha * K**gamma


generator = np.random.default_rng(0)
T, L, K = generator.uniform([0.3, 25, 100], [1, 100, 400], (20, 3)).T
measured = {"T": T, "L": L, "K": K, "Y": production(T, L, K, 0.6, 0.35) + generator.normal(0, 1, 20)}

model = koh.Model(
    production,
    parameters={"alpha": koh.Uniform(0.4, 0.8), "gamma": koh.Normal(0.35, 0.05)},
    outputs=["Y"],
    labels={"alpha": r"$\alpha$", "gamma": r"$\gamma$"},
)

# The function is run 200 times, and a surrogate stands in for it from then on.
result = koh.Calibration(model, measured, simulations=200).run(seed=0)
print(result)
print(result.predict({"T": 0.8, "L": 50, "K": 200}))

output = Path("output/cobb_douglas")
result.report(output / "report.html")
print(f"\nThe report is in {output}")
