"""The calibrations whose results and checkpoints are kept in tests/data. They use public names alone."""

import numpy as np
import pandas as pd
from scipy import stats

import torchkoh as koh

X = np.linspace(0.1, 2, 8)
NEW = {"x": [0.3, 1.25]}
PRIORS = {"a": koh.Uniform(0.5, 3), "b": koh.Uniform(0.3, 2)}


def one(x, a, b):
    return a * x / (b + x)


def two(x, a, b):
    return one(x, a, b), a * x**b


def measured(x=X):
    """The noise is a fixed wiggle, so that it depends on no generator of random numbers."""
    wiggle = 0.04 * np.sin(np.arange(2 * len(x)) ** 2.0).reshape(2, -1)
    return {"x": x, **dict(zip("uv", np.array(two(x, 1.5, 0.8)) + wiggle, strict=True)), "s": 0.03 + 0.01 * x}


def runs(count, grid=None):
    unit = np.arange(1, count + 1)[:, None] * np.sqrt([2, 3, 5]) % 1
    table = pd.DataFrame([0.1, 0.5, 0.3] + unit * [1.9, 2.5, 1.7], columns=["x", "a", "b"])
    if grid is not None:
        table = table.loc[table.index.repeat(len(grid))].assign(x=np.tile(grid, count))
    return table.assign(**dict(zip("uv", two(**table), strict=True)))


def calibration(outputs="u", x=X, priors=PRIORS, **options):
    model = koh.Model(one if outputs == "u" else two, parameters=priors, outputs=list(outputs))
    return koh.Calibration(model, measured(x), **options)


def with_surrogate(count, names="u", grid=None, *, x=X, discrepancy=False, noise=0.03, **settings):
    surrogate = koh.Surrogate(**settings)
    return calibration(
        names, x, simulations=runs(count, grid), surrogate=surrogate, discrepancy=discrepancy, noise=noise
    )


GRID = np.linspace(0.1, 2, 15)
RESULTS = {
    "A": lambda: calibration("uv"),
    "A-student": lambda: calibration(noise=koh.Noise(distribution="student", degrees=5)),
    "A-relative": lambda: calibration(noise=koh.Noise(relative=True)),
    "A-covariance": lambda: calibration(noise=koh.Noise(covariance=1e-3 * 0.5 ** np.abs(X - X[:, None]))),
    "A-foreign-prior": lambda: calibration(priors={"a": stats.gamma(9, scale=0.2), "b": 0.8}, noise="s"),
    "B-joint": lambda: with_surrogate(20, fit="joint", ard=False),
    "B-modular": lambda: with_surrogate(30, "uv", fit="modular"),
    "B-inducing": lambda: with_surrogate(60, fit="modular", inducing=25),
    "B-nystrom": lambda: with_surrogate(
        400, x=GRID, kernel="sqexp", fit="modular", priors={"length_theta": 9.0, "nugget": 1e-4}
    ),
    "B-basis": lambda: with_surrogate(20, "uv", GRID, outputs="basis"),
    "B-correlated": lambda: with_surrogate(30, "uv", outputs="correlated", fit="modular"),
    "C": lambda: calibration(discrepancy=True),
    "C-correlated": lambda: calibration("uv", discrepancy=koh.Discrepancy(outputs="correlated"), noise=0.03),
    "C-scaled": lambda: calibration(discrepancy=koh.Discrepancy(kind="scaled"), noise=0.03),
    "C-orthogonal": lambda: calibration(discrepancy=koh.Discrepancy(kind="orthogonal"), noise=0.03),
    "D-joint": lambda: with_surrogate(20, discrepancy=True, fit="joint", ard=False),
    "D-modular": lambda: with_surrogate(30, discrepancy=True, fit="modular", noise=None),
    "D-basis-knots": lambda: with_surrogate(
        20, "u", GRID, x=np.linspace(0.1, 2, 130), discrepancy=True, outputs="basis"
    ),
}


def plain():
    return calibration(noise=0.03)


NUTS = koh.NUTS(chains=2, warm_up=30)
CHECKPOINTS = {
    "tempering": (plain, "auto"),
    "optimising": (plain, "auto"),
    "fitting": (plain, "auto"),
    "resampling": (plain, "auto"),
    "hamiltonian": (plain, "auto"),
    "autoregressive": (RESULTS["C"], "auto"),
    "network": (plain, "auto"),
    "nuts-tuning": (plain, NUTS),
    "nuts-sampling": (plain, NUTS),
    "emcee-burning": (plain, koh.Emcee(walkers=16)),
    "emcee-sampling": (plain, koh.Emcee(walkers=16)),
    "vbmc": (lambda: calibration(priors={**PRIORS, "b": 0.8}, noise=0.03), "vbmc"),
}
"""By the stage at which the run was killed: its calibration and its method. Each asked for an ESS of 400."""


def predictions(result):
    components = ["model", "process", *["discrepancy"] * (result.type in "CD")]
    tables = [result.predict(NEW, component, draws=50).assign(component=component) for component in components]
    observed = result.predict(component="observation", draws=50).head(3).assign(component="observation")
    return pd.concat([*tables, observed], ignore_index=True)


def _experiment(t, dose, k, level):
    return level * (1 + (dose == "high")) * np.exp(-k[0] * t / 3600) + k[1]


EXPERIMENT = koh.Model(
    _experiment,
    parameters={
        "k": koh.MultivariateNormal([0.5, 0.2], [[0.01, 0.001], [0.001, 0.002]]),
        "level": koh.Hierarchical(koh.Normal(1, 0.5), log=True),
    },
    constraint=lambda k: k[1] > 0.1,
)


def experiment():
    """Format 2's additions in one calibration."""
    tables = [
        {"t": [f"2020-01-{day} {hour}:00" for hour in (10, 11, 13, 16)], "dose": dose, "y": values}
        for day, dose, values in ((20, "low", [3.1, 1.9, 0.9, "<0.4"]), (25, "high", [5.5, 3.6, 1.3, 0.5]))
    ]
    return koh.Calibration(
        EXPERIMENT,
        tables,
        origin="group",
        transform="log",
        noise=koh.Noise(0.05, autocorrelated="t"),
        discrepancy=koh.Discrepancy(envelope="t", priors={"length": 1e4, "sd": 0.05}),
    )


def experiment_predictions(result):
    asked = {"t": [1800, 7200], "dose": ["low", "high"]}
    return pd.concat([result.predict(own, draws=50) for own in (asked, asked | {"group": [0, 1]})])[["mean", "sd"]]
