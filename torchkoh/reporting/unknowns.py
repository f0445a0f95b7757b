"""Which unknowns a reader is shown, and the units of names."""

import re

import numpy as np

from torchkoh.arrays import Array
from torchkoh.inference.fit import Fit
from torchkoh.parameters.prior import Prior
from torchkoh.parameters.space import ParameterSpace, bracketed
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.problem import Problem

_FEW_GROUP_VALUES = 12
"""Up to so many values of single groups stand among the other unknowns. More would bury them."""
_MOST_FOR_MODE = 100
_WORST = 3
"""How many of the unknowns that are left out come back where the sampler is judged."""
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "{}")


def leading(space: ParameterSpace, most: int = _FEW_GROUP_VALUES) -> Array:
    """The places of all unknowns but latent ones, and but the groups' own if there are more than `most`."""
    grouped, latent = space.having("group"), space.having("latent")
    if grouped.sum() <= most:
        return np.flatnonzero(~latent)
    shared = np.flatnonzero(~grouped & ~latent)
    return shared if len(shared) else np.flatnonzero(grouped)[:_FEW_GROUP_VALUES]


def with_worst(fit: Fit) -> Array:
    """The leading unknowns, and those of the rest on which the chains agree least. Latent ones must disagree."""
    space, r_hat = fit.posterior.space, np.nan_to_num(fit.diagnostics.r_hat, nan=np.inf)
    rest = np.setdiff1d(np.flatnonzero(~space.having("latent") | (r_hat > 1.01)), first := leading(space))
    return np.r_[first, rest[np.argsort(-r_hat[rest], kind="stable")[:_WORST]]]


def left_out(space: ParameterSpace, shown: Array) -> str:
    """A sentence on the groups' values that are not among those shown, if there are any."""
    count = np.delete(space.having("group"), shown).sum()
    return f"{count:,} values of single groups are left out here." if count else ""


def stated_priors(posterior: Posterior) -> dict[str, Prior | float]:
    """Each prior or fixed value once, and not again for every group or latent unknown."""
    space = posterior.space
    shared = {name: prior for name, prior in space.priors.items() if space.roles.get(name) not in ("group", "latent")}
    return posterior.problem.model.parameters | shared


def shows_mode(space: ParameterSpace) -> bool:
    """The joint mode of a great many groups or latent unknowns is slow to find, and is not typical of the posterior."""
    return bool(space.having("group", "latent").sum() <= _MOST_FOR_MODE)


def split_unit(label: str) -> tuple[str, str]:
    """A label such as "time (s)" as its name and its unit."""
    match = re.fullmatch(r"(.*?\S)\s+(?:\((.+)\)|\[(.+)\])", label)
    return (match[1], match[2] or match[3]) if match and match[1].count("$") % 2 == 0 else (label, "")


def _plain(unit: str) -> str:
    """Write the powers of LaTeX as text."""
    return re.sub(r"\$\^(\{-?\d+\}|\d)\$", lambda match: match[1].translate(_SUPERSCRIPTS), unit)


def units_of(problem: Problem) -> dict[str, str]:
    """Those of columns, from their headers or labels; of parameters, from their labels; and what follows from these."""
    model, noise = problem.model, problem.observation
    units = {name: _plain(split_unit(label)[1]) for name, label in model.labels.items()} | dict(problem.source.units)
    for name, elements in model._vectors.items():
        units |= {element: units.get(element) or units.get(name, "") for element in elements}
    for name in model._varying:
        unit, log = units.get(name, ""), getattr(model.parameters[name], "log", False)
        units |= {bracketed(name, label): unit for label in problem.dataset.labels}
        units[f"{name}.mean"] = (f"ln({unit})" if unit else "ln") if log else unit
        units[f"{name}.sd"] = "ln" if log else unit
    scatter = [
        "ln" if index in noise.logged else "relative" if noise.relative else units.get(name, "")
        for index, name in enumerate(model.outputs)
    ]
    length = "s" if noise.along in model._codings else units.get(noise.along or "", "")
    for name, unit in zip(model.outputs, scatter, strict=True):
        units |= {bracketed("noise.sd", name): unit, bracketed("noise.length", name): length}
    units |= {"noise.sd": scatter[0] * (len(set(scatter)) == 1), "noise.length": length}
    return {name: unit for name, unit in units.items() if unit}
