"""How often 95% intervals hold the truth with specimens, limits, drift and envelopes, and ranks for hierarchies."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import torch

import torchkoh as koh


def holds(draws, truth):
    low, high = np.quantile(draws, [0.025, 0.975])
    return low < truth < high


def calibrate(model, data, generator, **options):
    return koh.Calibration(model, data, **options).run(ess=400, seed=int(generator.integers(2**31)), progress=False)


def specimens(count, generator):
    """Stiffnesses of 10 ± 1, with the default priors of their sd and of the noise."""
    stiffness, x = generator.normal(10, 1, count + 1), np.linspace(0.1, 1, 10)
    data = [{"x": x, "y": own * x + generator.normal(0, 0.3, len(x))} for own in stiffness[1:]]
    model = koh.Model(lambda x, k: k * x, parameters={"k": koh.Hierarchical(koh.Uniform(0, 20))})
    result = calibrate(model, data, generator)
    new = result.predict({"x": [1.0]}).iloc[0]
    return result, {
        "population mean": holds(result.samples["k.mean"], 10),
        "new specimen": new["lower"] < stiffness[0] < new["upper"],
    }


def limits(biased, generator):
    """A decay of which 40% lies below the limit, on average."""
    t = np.linspace(0, 10, 40)
    values = np.exp(4 - 0.5 * t + generator.normal(0, 0.6, len(t)))
    model = koh.Model(
        lambda t, a, k: torch.exp(a - k * t), parameters={"a": koh.Uniform(0, 10), "k": koh.Uniform(-2, 2)}
    )
    data = {"t": t, "y": [f"<{np.e}" if own < np.e else own for own in values]}
    result = calibrate(model, data, generator, transform="log", discrepancy=biased)
    return result, {"rate": holds(result.samples["k"], 0.5), "start": holds(result.samples["a"], 4)}


def drift(generator):
    """Noise with a lag-one correlation of 0.7."""
    t, noise = np.linspace(0, 10, 100), generator.normal(0, 0.5, 100)
    for row in range(1, len(t)):
        noise[row] = 0.7 * noise[row - 1] + (1 - 0.7**2) ** 0.5 * noise[row]
    model = koh.Model(
        lambda t, a, k: a * torch.exp(-k * t), parameters={"a": koh.Uniform(0, 50), "k": koh.Uniform(0, 2)}
    )
    result = calibrate(
        model, {"t": t, "y": 20 * np.exp(-0.4 * t) + noise}, generator, noise=koh.Noise(autocorrelated="t")
    )
    return result, {"rate": holds(result.samples["k"], 0.4), "start": holds(result.samples["a"], 20)}


def enveloped(x, shape, truth, noise, envelope, generator):
    model = koh.Model(lambda x, k: k * x, parameters={"k": koh.Uniform(0, 2.3 * truth)})
    data = {"x": x, "y": truth * shape(x) + generator.normal(0, noise, len(x))}
    result = calibrate(model, data, generator, discrepancy=koh.Discrepancy(envelope=envelope))
    width = np.ptp(np.quantile(result.samples["k"], [0.025, 0.975])) / truth
    return result, {"constant": holds(result.samples["k"], truth), "relative width": width}


CASES = {
    "machine": partial(enveloped, np.linspace(0.2, 4, 31), lambda x: x / (1 + x / 20), 0.65, 0.01, "x^2"),
    "spring": partial(
        enveloped, np.linspace(0, 2, 30), lambda x: np.minimum(x, 0.85 + 0.15 * x), 200, 2, "max(x - 0.6, 0)"
    ),
    "drift": drift,
    "limits": partial(limits, False),
    **{f"{count}-specimens": partial(specimens, count) for count in (3, 6, 20)},
    "limits-and-bias": partial(limits, True),
}


def ranks(rows, sets):
    """Simulation-based calibration of five groups with so many measurements each."""
    parameters = {"k": koh.Hierarchical(koh.Normal(0, 0.5), koh.HalfNormal(0.5), log=True), "c": koh.Uniform(1, 3)}
    model = koh.Model(lambda x, k, c: c * torch.exp(-k * x), parameters=parameters)
    data = [{"x": np.linspace(0.3 + 0.2 * group, 2, rows), "y": np.zeros(rows)} for group in range(5)]
    calibration = koh.Calibration(model, data, noise=koh.LogNormal(-2.5, 0.5))
    outcome = koh.simulation_based_calibration(calibration, sets, seed=0, progress=False)
    return {
        "passed": outcome.passed,
        "least p": outcome.summary()["p_value"].min(),
        "converged": outcome.converged.mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "ranks-1", "ranks-6"])
    parser.add_argument("--sets", type=int, default=100)
    given = parser.parse_args()
    warnings.simplefilter("ignore", koh.CalibrationWarning)
    for name in given.cases:
        if name.startswith("ranks-"):
            print(name, ranks(int(name.removeprefix("ranks-")), given.sets), flush=True)
            continue
        trials = (CASES[name](np.random.default_rng(seed)) for seed in range(given.sets))
        table = pd.DataFrame([figures | {"converged": result.converged} for result, figures in trials])
        print(name, table.mean().round(3).to_dict(), flush=True)
