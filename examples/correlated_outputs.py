"""Two sensors share one bias. The one that is read often tells about the one that is read five times."""

import numpy as np

import torchkoh as koh


def sensors(x, gain):
    return gain * x, 1 + gain * x**2


generator = np.random.default_rng(0)
x = np.linspace(0, 1, 25)
bias = 0.4 * np.sin(9 * x)
often, seldom = np.add(sensors(x, 2), [bias, -0.7 * bias]) + generator.normal(0, 0.03, (2, 25))
table = {"x": x, "often": often, "seldom": np.where(np.arange(25) % 6, np.nan, seldom)}

model = koh.Model(sensors, parameters={"gain": koh.Uniform(0, 4)}, outputs=["often", "seldom"])
for outputs in ("independent", "correlated"):
    result = koh.Calibration(model, table, discrepancy=koh.Discrepancy(outputs=outputs), noise=0.03).run(seed=0)
    predicted = result.predict().query("output == 'seldom'")
    print(f"{outputs}: the seldom-read sensor is predicted to {np.std(predicted['mean'] - seldom):.3f}")
print(result)
result.report("output/correlated_outputs/report.html")
