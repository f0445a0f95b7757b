"""Whether rows that were calibrated as one come from specimens that differ, and in which parameters."""

import json
import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from torchkoh.analysis.scores import Scores
from torchkoh.arrays import Array
from torchkoh.data.scaling import distinct_rows
from torchkoh.errors import listing
from torchkoh.findings import Finding, advised
from torchkoh.parameters import families
from torchkoh.parameters.prior import Prior
from torchkoh.posterior.problem import Problem

_FALSE_ALARMS = 0.01
_LEAST_RATIO = 1.5
"""An F ratio below this would widen an interval by about a fifth or less."""
_OFFSET_LEAD = 6.0
"""In noise variances, how much more a new offset must explain than a parameter that the model has."""
_MOST_NAMED, _MOST_OFFSETS = 4, 12
_ONE_WAY = 0.75
"""The share of an input's steps that must go one way for it to have been swept."""


@dataclass(frozen=True)
class Labelling:
    """A way to split the rows, with a number for each row's part.

    Attributes:
        kind: "stated" groups, a "column" that is not used, parts that need a "new" column, or a loop's "branches".
    """

    kind: str
    description: str
    codes: Array
    column: str = "specimen"


def _passes(problem: Problem) -> list[Labelling]:
    """The sweeps of an input, its rising and falling branches, and the first and later readings at each site."""
    dataset, found = problem.dataset, []
    order = np.argsort(dataset.members, kind="stable")
    starts, back = np.diff(dataset.members[order]) != 0, np.argsort(order)
    for name, column in zip(problem.model.inputs, dataset.inputs[order].T, strict=True):
        steps = np.diff(column) * ~starts
        if len(moves := np.sign(steps[steps != 0])) < 2:
            continue
        returns = steps * np.sign(moves.sum()) < -np.ptp(column) / 2
        if abs(moves.mean()) >= 2 * _ONE_WAY - 1 and returns.any():
            found.append(Labelling("new", f"sweeps of {name!r}", np.r_[0, np.cumsum(returns | starts)][back]))
        elif 0 < np.mean(np.diff(moves) != 0) < 1 - _ONE_WAY and not returns.any():
            rising = pd.Series(np.r_[np.nan, np.where(steps != 0, steps, np.nan)]).ffill().bfill().to_numpy() > 0
            found.append(Labelling("branches", f"branches on which {name!r} rises and falls", rising[back].astype(int)))
    sites = distinct_rows(np.column_stack([dataset.inputs, dataset.members]))[1]
    turns = pd.Series(sites).groupby(sites).cumcount().to_numpy()
    values = pd.DataFrame(dataset.outputs).groupby(sites).diff()
    sorted_by_value = ((values > 0).any() != (values < 0).any()).any() and len(values.dropna(how="all")) > 8
    if turns.any() and not sorted_by_value and not any(own.kind == "branches" for own in found):
        codes = distinct_rows(np.column_stack([dataset.members, turns]))[1]
        found.append(Labelling("new", "repeats (the first reading at each input, the second, and so on)", codes))
    return found


def labellings(problem: Problem) -> list[Labelling]:
    """Those that split the rows in different ways, the most explicit first."""
    dataset, source = problem.dataset, problem.source
    found = [Labelling("stated", f"groups of {dataset.group!r}", dataset.members)]
    found += [
        Labelling("column", f"groups in the unused column {name!r}", own, name) for name, own in source.labels.items()
    ]
    if source.tables is not None:
        found.append(Labelling("new", "files", source.tables))
    distinct: dict[bytes, Labelling] = {}
    for own in found if problem.branches else found + _passes(problem):
        codes = pd.factorize(own.codes)[0]
        if 0 < codes.max() < len(codes) - 1:
            distinct.setdefault(codes.tobytes(), replace(own, codes=codes))
    return list(distinct.values())


def _by_part(direction: Array, codes: Array) -> sparse.csr_array:
    """Orthonormal columns: the direction within each part on which it has any effect."""
    squares = np.bincount(codes, direction**2)
    kept = squares > 1e-16 * squares.max()
    entries = direction / np.sqrt(np.where(kept, squares, np.inf))[codes]
    return sparse.csr_array((entries, (np.arange(len(codes)), codes)))[:, kept]


def _freed(scores: Scores, direction: Array, codes: Array) -> Scores:
    """As if each part had been fitted along this direction by itself."""
    columns = _by_part(direction, codes)
    whole = np.column_stack([scores.values, scores.offsets, scores.directions])
    rest = whole - columns @ (columns.T @ whole)
    rest *= np.linalg.norm(rest, axis=0) > 1e-6 * np.linalg.norm(whole, axis=0)
    return replace(
        scores, values=rest[:, 0], offsets=rest[:, 1], directions=rest[:, 2:], spent=scores.spent + columns.shape[1]
    )


def _candidates(problem: Problem, scores: Scores) -> dict[str | int, Array]:
    """The direction of each parameter by its name, and that of an offset in each output by the output's index."""
    found: dict[str | int, Array] = dict(zip(problem.model._priors, scores.directions.T, strict=False))
    found |= {int(own): scores.offsets * (scores.outputs == own) for own in np.unique(scores.outputs)[:_MOST_OFFSETS]}
    return {name: direction for name, direction in found.items() if direction.any()}


def _differing(problem: Problem, scores: Scores, labelling: Labelling, alarm: float) -> tuple[list[str | int], Scores]:
    """What differs between the parts, the clearest first, and the scores once that is allowed for."""
    codes = labelling.codes[scores.rows]
    found: list[str | int] = []
    if labelling.kind == "stated" and problem.model._varying:
        scores = replace(scores, spent=scores.spent if problem.type != "A" else 0)
        for name in problem.model._varying:
            if (direction := _candidates(problem, scores).get(name)) is not None:
                scores = _freed(scores, direction, codes)
    for _ in range(_MOST_NAMED):
        candidates = _candidates(problem, scores)
        tests = {name: scores.test(_by_part(direction, codes)) for name, direction in candidates.items()}
        tests = {
            name: own for name, own in tests.items() if own.chance < alarm / len(tests) and own.ratio > _LEAST_RATIO
        }
        if not tests:
            break
        left = scores.residuals @ scores.residuals - max(own.explained for own in tests.values())
        lead = _OFFSET_LEAD * left / scores.freedom
        best = max(tests, key=lambda name: tests[name].explained - lead * isinstance(name, int))
        found, scores = [*found, best], _freed(scores, candidates[best], codes)
    return found, scores


def _hierarchical(prior: Prior) -> str:
    """A population whose mean has about this prior, as it is written. One that spans decades is of logarithms."""
    low, middle, high = prior.quantile([0.16, 0.5, 0.84])
    if isinstance(prior, families.LogUniform | families.LogNormal):
        return (
            f"Hierarchical(mean=Normal({round(math.log(middle), 2) + 0.0:g}, {math.log(high / low) / 2:.3g}), log=True)"
        )
    plain = type(prior).__module__ == families.__name__ and "inf" not in repr(prior)
    return (
        f"Hierarchical(mean={prior!r})" if plain else f"Hierarchical(mean=Normal({middle:.6g}, {(high - low) / 2:.3g}))"
    )


def _lines(priors: dict[str, str]) -> dict[str, str]:
    """How to state these priors in Python and in a study. An element of a vector stands in its list."""
    python, study = [], []
    for name, prior in priors.items():
        vector, quoted = name.partition("[")[0], json.dumps(prior.replace("True", "true"))
        element = f" for the element {name} in the list of {vector!r}"
        python.append(f"{name!r}: {prior}" if vector == name else prior + element)
        study.append(
            f"{name if name.isidentifier() else json.dumps(name)} = {quoted}" if vector == name else quoted + element
        )
    return {"python": ", ".join(python), "study": " and ".join(study), "listed": listing(priors)}


def _finding(problem: Problem, labelling: Labelling, differing: list[str | int]) -> Finding:
    model, parts = problem.model, f"The {labelling.codes.max() + 1} {labelling.description} differ"
    if labelling.kind == "branches":
        text = f"{parts}, so the system remembers where it has been, and the model does not. Its intervals may miss."
        return advised("memory", "problem", text, ["memory"])
    priors = {name: _hierarchical(model._priors[name]) for name in differing if isinstance(name, str)}
    remedies, output = {"stated": [], "column": ["group"], "new": ["label_groups", "group"]}[labelling.kind], None
    if (index := next((name for name in differing if isinstance(name, int)), None)) is not None:
        logged, output = index in problem.observation.logged, model.outputs[index]
        remedies.append(added := "gain" if logged else "offset")  # An offset of the logarithm is a factor.
        priors[added] = (
            f"Hierarchical(mean=0, sd=HalfNormal({problem.scales.outputs[index]:.2g}){', log=True' * logged})"
        )
    text = (
        f"{parts} by more than the noise allows, as if each had its own {listing(priors)}. They were calibrated as "
        "one, so the intervals are too narrow and may miss the truth."
    )
    if labelling.kind != "stated" and problem.dataset.group is not None:
        text += f" The groups of {problem.dataset.group!r} do not account for that."
    group = problem.dataset.group if labelling.kind == "stated" else labelling.column
    facts = {"group": group, "names": list(priors), "output": output}
    return advised("pooled", "problem", text, [*remedies, "vary"], **facts, **_lines(priors))


def pooling_finding(problem: Problem, scores: Scores) -> tuple[Finding | None, Scores]:
    """The split that the residuals follow best, if any, and the scores once it is allowed for."""
    splits = labellings(problem) if len(scores.values) else []
    outcomes = [(own, *_differing(problem, scores, own, _FALSE_ALARMS / len(splits))) for own in splits]
    if not (outcomes := [outcome for outcome in outcomes if outcome[1]]):
        return None, scores
    variances = [rest.residuals @ rest.residuals / rest.freedom for *_, rest in outcomes]
    # A more explicit split is preferred unless it leaves clearly more unexplained.
    allowed = min(variances) * (1 + 2 / math.sqrt(len(scores.values)))
    labelling, differing, rest = next(
        own for own, variance in zip(outcomes, variances, strict=True) if variance <= allowed
    )
    return _finding(problem, labelling, differing), rest
