"""Small problems, each stated twice: to the library, and to the dense calculation."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import gpytorch
import numpy as np
import pandas as pd
from dense import PROFILES, Dense
from scipy.spatial.distance import cdist

import torchkoh as koh


def response(a, b, x=0.5, z=20.0):
    return 3 + a * x + b * (z / 30) ** 2, 40 * a * b / (1 + x) + z / 4


def user_kernel(name):
    """A GPyTorch kernel, and the same in NumPy."""
    kernels = gpytorch.kernels
    if name == "scaled":
        return kernels.ScaleKernel(kernels.MaternKernel(1.5)), lambda p, q: PROFILES["matern32"](cdist(p, q))
    linear, smooth = kernels.LinearKernel().double(), kernels.RQKernel().double()
    linear.variance, smooth.alpha, smooth.lengthscale = 0.25, 1.0, 0.5
    if name == "sum":
        return linear + smooth, lambda p, q: 0.25 * p @ q.T + PROFILES["ratquad"](cdist(p, q) / 0.5)
    return linear * kernels.RBFKernel(), lambda p, q: 0.25 * p @ q.T * PROFILES["sqexp"](cdist(p, q))


def tables(inputs, outputs, rows, runs, layout):
    """Measurements and runs. `layout` holds words that say how they are irregular."""
    generator, ranges = np.random.default_rng(1), {"x": (0, 1), "z": (10, 40), "a": (0, 2), "b": (1, 5)}
    measured, simulated = (
        pd.DataFrame({name: generator.uniform(*ranges[name], count) for name in [*inputs, "a", "b"]})
        for count in (rows, runs)
    )
    measured["a"], measured["b"] = 1.2, 2.5
    if "replicates" in layout:
        measured = measured.iloc[np.arange(rows) ** 2 % 7].reset_index(drop=True)
    if "constant" in layout:
        simulated["b"] = 2.5
    for table in (measured, simulated):
        table[outputs] = np.column_stack(response(**table)[: len(outputs)])
    measured[outputs] += generator.normal(0, 0.2, (rows, len(outputs)))
    measured["s"], measured["r"] = generator.uniform(0.1, 0.5, (2, rows))
    if "apart" in layout:
        measured.loc[[0, 3], "u"], measured.loc[[1, 3, 4], "v"] = np.nan, np.nan
    if "unmeasured" in layout:
        measured["u"] = np.nan
    if "gaps" in layout:
        simulated.loc[[2, 5], "u"], simulated.loc[[5, 6], "v"] = np.nan, np.nan
    if "random" in layout:
        simulated[outputs] += generator.normal(0, 0.3, (runs, len(outputs)))
    return measured.drop(columns=["a", "b"]), simulated


@dataclass
class Twins:
    calibration: koh.Calibration
    dense: Dense

    def draws(self, count):
        """Values from the middle of the priors, as a mapping of batches."""
        generator, priors = np.random.default_rng(2), self.calibration.priors
        return {name: prior.quantile(generator.uniform(0.25, 0.6, count)) for name, prior in priors.items()}


def members(draws):
    """Split a mapping of batches into mappings of numbers."""
    return [dict(zip(draws, row, strict=True)) for row in zip(*draws.values(), strict=True)] or [{}]


def twins(
    kind,
    *,
    inputs=("x", "z"),
    outputs=("u", "v"),
    rows=8,
    runs=14,
    layout="",
    kernel="matern52",
    ard=True,
    sharing="independent",
    standardize=True,
    noise=None,
    fit="joint",
    nugget=None,
    parameters=None,
    surrogate=None,
    discrepancy=None,
):
    """A problem of type `kind`. `parameters`, `surrogate` and `discrepancy` replace priors."""
    inputs, outputs = list(inputs), list(outputs)
    measured, simulated = tables(inputs, outputs, rows, runs, layout)
    function = response if len(outputs) > 1 else lambda **arguments: response(**arguments)[0]
    parameters = {"a": koh.Uniform(0, 2), "b": koh.Normal(3, 0.5), **(parameters or {})}
    ours, theirs = (kernel, kernel) if kernel in PROFILES else user_kernel(kernel)
    common, options = {"kernel": ours, "ard": ard, "outputs": sharing}, {}
    if kind in "BD":
        options["simulations"] = simulated
        options["surrogate"] = koh.Surrogate(**common, fit=fit, nugget=nugget, priors=surrogate or {}, log=False)
    if kind in "CD":
        options["discrepancy"] = koh.Discrepancy(**common, priors=discrepancy or {})
    model = koh.Model(function, parameters=parameters, inputs=inputs, outputs=outputs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", koh.CalibrationWarning)
        calibration = koh.Calibration(model, measured, noise=noise, standardize=standardize, device="cpu", **options)

    noises = noise if isinstance(noise, Mapping) else dict.fromkeys(outputs, noise)
    stated = {f"surrogate.{key}": value for key, value in (surrogate or {}).items()}
    stated |= {f"discrepancy.{key}": value for key, value in (discrepancy or {}).items()}
    given = {**parameters, **stated, **{f"noise.sd[{name}]": value for name, value in noises.items()}}
    fixed = {name: value for name, value in given.items() if isinstance(value, float)}
    modular = kind in "BD" and fit == "modular"
    if isinstance(nugget, float) or (nugget is None and not modular):
        fixed["surrogate.nugget"] = 1e-8 if nugget is None else nugget
    if modular:
        fixed |= calibration._posterior.emulator.fitted
    dense = Dense(
        function,
        inputs,
        list(parameters),
        outputs,
        measured,
        runs=simulated if kind in "BD" else None,
        surrogate=theirs,
        discrepancy=theirs if kind in "CD" else None,
        noise={name: value for name, value in noises.items() if isinstance(value, str)},
        fixed=fixed,
        stated=[name for name in stated if "[" not in name],
        standardize=standardize,
        modular=modular,
        rough=modular and nugget is None,
    )
    return Twins(calibration, dense)


ALL_FIXED = {"surrogate": {"length_x": 9.0, "length_theta": 2.0, "sd": 4.0}, "discrepancy": {"length": 7.0, "sd": 0.5}}
SPECIAL = {
    "apart": {"layout": "apart"},
    "apart-shared": {"layout": "apart", "sharing": "shared", "noise": koh.Gamma(2, 8)},
    "replicates": {"layout": "replicates"},
    "replicates-column": {"layout": "replicates", "noise": "s", "sharing": "shared", "standardize": False},
    "replicates-columns": {"layout": "replicates", "noise": {"u": "s", "v": "r"}, "sharing": "shared"},
    "everything": {"layout": "replicates apart gaps", "noise": {"u": "s"}},
    "gaps-shared": {"layout": "gaps", "sharing": "shared", "standardize": False, "noise": 0.3},
    "unmeasured": {"layout": "unmeasured"},
    "unmeasured-no-inputs": {"layout": "unmeasured", "inputs": []},
    "unmeasured-user": {"layout": "unmeasured", "kernel": "sum"},
    "fixed-parameter": {"parameters": {"b": 2.5}},
    "fixed-in-runs": {"parameters": {"b": 2.5}, "layout": "constant"},
    "fixed-parameters": {"parameters": {"a": 1.0, "b": 2.5}},
    "some-fixed": {
        "surrogate": {"length_x[z]": 20.0, "sd[v]": 50.0, "length_theta": koh.Gamma(5, 2)},
        "discrepancy": {"length[u,x]": 0.4, "sd[u]": 0.3},
    },
    "stated-isotropic": {
        "ard": False,
        "sharing": "shared",
        "surrogate": {"length_x": koh.Gamma(5, 0.5), "sd": koh.Gamma(5, 0.5)},
        "discrepancy": {"length": koh.Gamma(5, 0.5), "sd": koh.Gamma(2, 2)},
    },
    "all-hyperparameters-fixed": {**ALL_FIXED, "noise": 0.3},
    "only-noise": {**ALL_FIXED, "parameters": {"a": 1.0, "b": 2.5}},
    "no-inputs": {"inputs": []},
    "no-inputs-column": {"inputs": [], "noise": "s", "outputs": ["u"]},
    "one-input": {"inputs": ["x"], "ard": False},
    "one-measurement": {"rows": 1},
    "scaled": {"kernel": "scaled"},
    "sum": {"kernel": "sum", "layout": "apart gaps"},
    "product": {"kernel": "product", "sharing": "shared", "ard": False},
}
SURROGATE_ONLY = {
    "learned": {"nugget": "learned", "layout": "random gaps"},
    "learned-shared": {"nugget": "learned", "layout": "random", "sharing": "shared"},
    "modular": {"fit": "modular", "layout": "random replicates apart gaps"},
    "modular-no-inputs": {"fit": "modular", "layout": "random", "inputs": [], "outputs": ["u"]},
    "modular-learned": {"fit": "modular", "nugget": "learned", "layout": "random", "sharing": "shared"},
    "modular-fixed": {"fit": "modular", "nugget": 1e-4, **ALL_FIXED},
}
"""Named options for `twins`, which between them reach every branch of the likelihood."""
