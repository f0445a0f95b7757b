"""From the arguments of ACBICI's `calibrate` to an engine, an effective size and a number of rows."""

import math
from dataclasses import dataclass

from torchkoh.errors import InputError, require_choice, require_count, require_finite
from torchkoh.inference.ensemble import Emcee
from torchkoh.inference.session import Sampler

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
