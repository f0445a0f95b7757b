"""The reactions A → B → C, followed in three batches at different temperatures. One set of rate laws serves them all.

The measurements are made up, with k1 = 0.3 and k2 = 0.1 a minute at 320 K, E = 50 kJ/mol and noise of 0.015 mol/L.
"""

from pathlib import Path

import numpy as np

import torchkoh as koh


def rates(A, B, T, k1, k2, E):
    speed = np.exp(-E / 8.314e-3 * (1 / T - 1 / 320))
    return -speed * k1 * A, speed * (k1 * A - k2 * B)


ode = koh.ODE(rates, initial={"A": "charge", "B": 0})

generator, t, batches = np.random.default_rng(0), np.linspace(1, 20, 12), {}
for name, T, charge in [("cool", 305, 1.0), ("warm", 320, 0.8), ("hot", 335, 1.2)]:
    exact = ode(t=t, T=T, charge=charge, k1=0.3, k2=0.1, E=50)
    batches[name] = {"t (min)": t, "T (K)": np.full(12, T), "charge": np.full(12, charge)}
    batches[name] |= {f"{state} (mol/L)": exact[state] + generator.normal(0, 0.015, 12) for state in "AB"}

model = koh.Model(
    ode,
    parameters={"k1": koh.LogUniform(0.01, 3), "k2": koh.LogUniform(0.01, 3), "E": koh.Uniform(10, 120)},
    outputs=["A", "B"],
    labels={"k1": "k1 (1/min)", "k2": "k2 (1/min)", "E": "E (kJ/mol)"},
)
result = koh.Calibration(model, batches).run(seed=0)
print(result)

print("\nA batch that was not run:")
print(result.predict({"t": [2, 5, 10], "T": [328] * 3, "charge": [1] * 3}).round(3))
output = Path("output/kinetics")
result.report(output / "report.html")
print(f"The report is in {output}")
