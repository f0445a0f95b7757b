"""The large problems that scaling.py runs."""

import numpy as np
import pandas as pd
import torch
from problems import BOREHOLE, COBB, DATA, GRAVITY, fall_time, production
from scipy.stats import qmc

import torchkoh as koh

TRUE_KW = 11200


def borehole_flow(rw, Hu, Hl, L, r, Kw, Tu, Tl):
    logarithm = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (logarithm * (1 + 2 * L * Tu / (logarithm * rw**2 * Kw) + Tu / Tl))


def borehole_runs(count):
    """The first of the shipped runs or, if they are too few, a Latin hypercube over their ranges."""
    shipped = pd.read_csv(DATA / "borehole" / "simulations.csv")
    design = shipped.drop(columns="flow")
    np.testing.assert_allclose(borehole_flow(**design), shipped["flow"], rtol=1e-7)
    if count <= len(shipped):
        return shipped[:count]
    cube = qmc.LatinHypercube(design.shape[1], rng=0).random(count)
    design = pd.DataFrame(qmc.scale(cube, design.min(), design.max()), columns=design.columns)
    return design.assign(flow=borehole_flow(**design))


def borehole(runs, measurements, **options):
    experiments = pd.read_csv(DATA / "borehole" / "experiments.csv")[:measurements]
    return koh.Calibration(BOREHOLE, experiments, simulations=borehole_runs(runs), discrepancy=True, **options)


def aluminium(folder, runs, **options):
    """The Al-5083 flyer-plate shots as type B, and their 12 measurements."""
    design = pd.read_csv(folder / "Al.trial5.design.txt", sep=r"\s+")
    simulated, measured = {}, {}
    for shot in (104, 105, 106):
        computed, seen = (pd.read_csv(folder / f"features_cdf{kind}{shot}S.csv") for kind in ("", "_obs"))
        for feature in (4, 6, 8, 10):
            simulated[f"V{feature}_{shot}"] = 10_000 * computed.iloc[:, feature - 1]
            measured[f"V{feature}_{shot}"] = float(seen.iloc[0, feature - 1])
    priors = {name: koh.Uniform(column.min(), column.max()) for name, column in design.items()}
    calibration = koh.Calibration(
        koh.Model(parameters=priors, inputs=[], outputs=list(measured)),
        pd.DataFrame([measured]),
        simulations=design.assign(**simulated)[:runs],
        noise={name: (0.01 * value) ** 0.5 for name, value in measured.items()},
        **options,
    )
    return calibration, pd.Series(measured)


def drops(count, **options):
    """Falls from heights that all differ, so that no replicates shorten the work."""
    generator = np.random.default_rng(0)
    h = generator.uniform(2, 60, count)
    return koh.Calibration(GRAVITY, {"h": h, "t": fall_time(h, 9.81) + generator.normal(0, 0.02, count)}, **options)


def with_covariance_of(rows, kind, kernel, **options):
    """Type C, or a joint type B with 60% runs, whose covariance has this many rows. No kernel means the default."""
    generator, stated = np.random.default_rng(0), {"kernel": kernel} if kernel else {}
    table = pd.DataFrame(generator.uniform([0.2, 0.5, 0.5], [1, 2, 2], (rows, 3)), columns=["T", "L", "K"])
    runs = 0 if kind == "C" else rows * 3 // 5
    experiments, design = table[runs:], table[:runs]
    measured = production(**experiments, alpha=0.6, gamma=0.36) + generator.normal(0, 0.05, len(experiments))
    if kind == "C":
        options["discrepancy"] = koh.Discrepancy(**stated)
    else:
        design = design.assign(alpha=generator.uniform(0.3, 1.6, runs), gamma=generator.uniform(0.1, 0.6, runs))
        options["simulations"] = design.assign(Y=production(**design))
        options["surrogate"] = koh.Surrogate(**stated, fit="joint")
    return koh.Calibration(COBB, experiments.assign(Y=measured), **options)


def linear(parameters, **options):
    """A cosine series with normal priors and known noise, and its exact posterior means and sds."""
    generator, noise, names = np.random.default_rng(0), 0.1, [f"b{index}" for index in range(parameters)]
    x = generator.uniform(0, np.pi, 4 * parameters)
    basis = np.cos(np.outer(x, np.arange(parameters)))
    y = basis @ generator.normal(size=parameters) + generator.normal(0, noise, len(x))
    covariance = np.linalg.inv(np.eye(parameters) + basis.T @ basis / noise**2)

    def series(x, **weights):
        return sum(weights[name] * torch.cos(order * x) for order, name in enumerate(names))

    model = koh.Model(series, parameters=dict.fromkeys(names, koh.Normal(0, 1)), inputs=["x"])
    exact = pd.DataFrame({"mean": covariance @ basis.T @ y / noise**2, "sd": covariance.diagonal() ** 0.5}, names)
    return koh.Calibration(model, {"x": x, "y": y}, noise=noise, **options), exact
