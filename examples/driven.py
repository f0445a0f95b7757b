"""A sensor's temperature follows a heater whose power was logged beside it. The model is driven by that measured input.

The log is made up, with a resistance of 2.5 K/W, a time constant of 90 s and noise of 0.2 K.
"""

from pathlib import Path

import numpy as np

import torchkoh as koh


def warming(temperature, power, resistance, tau):
    return (20 + resistance * power - temperature) / tau


ode = koh.ODE(warming, initial={"temperature": 20})  # The power is interpolated between the rows of the log.

generator, t = np.random.default_rng(0), np.arange(0, 1200, 6.0)
power = generator.uniform(0, 10, 10).repeat(20)
exact = ode(t=t, power=power, resistance=2.5, tau=90)["temperature"]
log = {"t [s]": t, "power [W]": power, "temperature [°C]": exact + generator.normal(0, 0.2, len(t))}

model = koh.Model(
    ode,
    parameters={"resistance": koh.Uniform(0, 10), "tau": koh.LogUniform(10, 1000)},
    outputs=["temperature"],
    labels={"resistance": "resistance (K/W)", "tau": "time constant (s)"},
)
result = koh.Calibration(model, log).run(seed=0)
print(result)

print("\nAnother history, with the heater at 8 W for five minutes and then off:")
print(result.predict({"t": [0, 150, 300, 301, 450, 600], "power": [8, 8, 8, 0, 0, 0]}).round(2))
output = Path("output/driven")
result.report(output / "report.html")
print(f"The report is in {output}")
