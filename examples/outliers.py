"""Five of fifty readings of a decay are far too high. Student-t noise is not misled by them."""

import numpy as np

import torchkoh as koh


def decay(t, start, rate):
    return start * np.exp(-rate * t)


generator = np.random.default_rng(0)
t = np.linspace(0, 5, 50)
y = decay(t, 3, 0.8) + generator.normal(0, 0.05, 50)
y[generator.choice(50, 5, replace=False)] += 3

model = koh.Model(decay, parameters={"start": koh.Uniform(0, 10), "rate": koh.Uniform(0, 3)})
for title, noise in (("Gaussian", None), ("Student-t", koh.Noise(distribution="student"))):
    print(f"\n{title} noise; the truth is start = 3 and rate = 0.8")
    print(koh.Calibration(model, {"t": t, "y": y}, noise=noise).run(seed=0))
