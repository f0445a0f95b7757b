"""A small experiment with every complication, and its Gaussian written out in full with numpy."""

import numpy as np
import torch

import torchkoh as koh

MATERN = {
    "expo": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "sqexp": lambda r: np.exp(-(r**2) / 2),
}


def run(calibration, **options):
    return calibration.run(**{"seed": 0, "progress": False, **options})


def within_errors(result, name, mean, sd, errors=4):
    """Whether the draws have this mean and sd, to within so many Monte Carlo standard errors."""
    draws, ess = result.samples[name], result._fit.diagnostics.ess_bulk[result.names.index(name)]
    return abs(draws.mean() - mean) < errors * sd / ess**0.5 and abs(draws.std() / sd - 1) < errors * 1.3 / ess**0.5


def with_solver(calibration, **numerics):
    """The same posterior with other limits on the sizes that choose its solver."""
    from dataclasses import replace

    posterior = calibration._posterior
    return posterior.with_problem(replace(posterior.problem, numerics=replace(posterior.problem.numerics, **numerics)))


def typical_values(posterior, count=3):
    levels = np.random.default_rng(1).uniform(0.3, 0.7, (len(posterior.space), count))
    return torch.tensor(
        np.column_stack([own.quantile(row) for own, row in zip(posterior.space.priors.values(), levels, strict=True)])
    )


def line(x, a, b):
    return a + b * x


def specimens(count, rows, seed=0, sd=1.0, noise=0.3):
    """Lines through 2 whose slopes scatter about 10. `rows` may differ by specimen."""
    generator, rows = np.random.default_rng(seed), np.broadcast_to(rows, count)
    which, slopes = np.repeat(np.arange(count), rows), generator.normal(10, sd, count)
    x = np.concatenate([np.linspace(1, 0.1, own) for own in rows])
    return {"id": [f"S{own}" for own in which], "x": x, "y": 2 + slopes[which] * x + generator.normal(0, noise, x.size)}


def sloped(function=line, slope=None, **options):
    slope = slope or koh.Hierarchical(koh.Normal(9, 3), koh.HalfNormal(2))
    return koh.Model(function, parameters={"a": koh.Normal(1, 2), "b": slope}, **options)
