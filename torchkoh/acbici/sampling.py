"""From the arguments of ACBICI's `calibrate` to tables, whose columns count by position, a design and an engine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.arrays import Array
from torchkoh.data.reading import as_table
from torchkoh.errors import InputError, require_choice, require_count, require_finite
from torchkoh.inference.ensemble import Emcee
from torchkoh.inference.session import Sampler
from torchkoh.model.definition import Model
from torchkoh.parameters.families import Uniform
from torchkoh.runs.design import latin_hypercube
from torchkoh.runs.running import run_design


def read_rows(data: Any, what: str, leading: Sequence[str], outputs: Sequence[str]) -> Array:
    """Check and copy a table with the `leading` columns and then the outputs, which may have gaps."""
    if isinstance(data, pd.DataFrame | pd.Series):
        data = data.reset_index(drop=True)  # A named index would become a column, and move the others along.
    table = replace(as_table(data, what), names=None).named([*leading, *outputs])
    values = table.numbers(outputs, gaps=True)
    if np.isnan(values).all():
        raise InputError(f"{table.origin} has no value of any output. Give at least one.")
    return np.hstack([table.numbers(leading), values])


def make_runs(model: Model, inputs: Array, count: int) -> Array:
    """Run the model over the range of the measured inputs, and evenly over each prior's 2-98% range."""
    if model.function is None:
        raise InputError("The model has no symbolicModel, so it cannot be run. Give its runs to storeSyntheticData.")
    box = {name: Uniform(*prior.quantile([0.02, 0.98])) for name, prior in model._priors.items()}
    return run_design(model, latin_hypercube(model._with(parameters=box), inputs, count, seed=0)).to_numpy()


_STEPS_PER_EFFECTIVE_DRAW = 20
"""Fewer than emcee's stretch move needs even for one unknown, so that a script loses no precision."""
_LEAST_ESS, _MOST_ESS = 2000, 50_000


@dataclass(frozen=True)
class Plan:
    method: str | Sampler
    ess: int
    rows: int


def plan_run(method: str, nsteps: int, burn: float, thin: int, nwalkers: int) -> Plan:
    require_choice("method", method, ("mcmc", "emcee", "vbmc"))
    steps, walkers = require_count("nsteps", nsteps), require_count("nwalkers", nwalkers)
    thin = require_count("thin", thin)
    if not 0 <= require_finite("burn", burn) < 1:
        raise InputError(f"burn is the share of the steps to discard, at least 0 and below 1, not {burn!r}.")
    burned = math.ceil(round(burn * steps, 6))
    kept = steps - burned
    if kept < thin:
        raise InputError(f"nsteps={steps} with burn={burn} and thin={thin} keeps no draw. Take more steps.")
    rows = walkers * (kept // thin)
    if method == "emcee":
        return Plan(Emcee(steps=kept, walkers=walkers, burn_in=burned, thinning=thin, ensembles=2), 400, rows)
    if method == "vbmc":
        return Plan("vbmc", _LEAST_ESS, rows)
    return Plan("auto", min(max(walkers * kept // _STEPS_PER_EFFECTIVE_DRAW, _LEAST_ESS), _MOST_ESS), rows)
