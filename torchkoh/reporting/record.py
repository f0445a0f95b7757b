"""The report's record of what was calibrated against what, and how: all that is needed to repeat the run."""

import ast
import hashlib
import inspect
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields
from pathlib import PurePath
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.errors import listing
from torchkoh.inference.fit import Fit
from torchkoh.parameters.prior import Prior
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.problem import Problem
from torchkoh.reporting.tables import Section, cell, listed
from torchkoh.reporting.unknowns import stated_priors

_MOST_NAMED = 20
"""Of files, groups and labels."""


def _files(problem: Problem) -> list[str]:
    """The origins of the tables that are files. One without lines, such as Parquet, is known by its suffix."""
    origins = zip(problem.source.origins, problem.source.files, strict=True)
    return [origin for origin, lined in origins if lined or re.search(r"\.\w+$", origin)]


def study_name(fit: Fit) -> str:
    problem = fit.posterior.problem
    paths = list(dict.fromkeys(re.sub(", sheet ['\"].*", "", origin) for origin in _files(problem)))
    if fit.title or not paths:
        return fit.title or f"Calibration of {_some(problem.model.outputs, 4)}"
    return _some([PurePath(path).stem for path in paths], 3)


def _some(names: Any, most: int = _MOST_NAMED) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def _checksum(*arrays: Array) -> str:
    table = np.hstack(arrays)
    return hashlib.sha256(np.where(np.isnan(table), np.nan, table).astype("<f8").tobytes()).hexdigest()


def _data(problem: Problem) -> dict[str, Any]:
    measured, runs = problem.dataset, problem.runs
    items = {"files": _some(files)} if (files := _files(problem)) else {}
    items["measurements"] = f"{len(measured.outputs):,} rows, SHA-256 {_checksum(measured.inputs, measured.outputs)}"
    if measured.group is not None:
        sizes = np.bincount(measured.members)
        rows = " to ".join(f"{size:,}" for size in dict.fromkeys([sizes.min(), sizes.max()]))
        items["groups"] = f"{len(sizes):,} by {measured.group!r}, of {rows} row(s) each: {_some(measured.labels)}"
    if runs is not None:
        items["runs"] = f"{len(runs.outputs):,} rows, SHA-256 {_checksum(runs.inputs, runs.parameters, runs.outputs)}"
    return items


def _columns(problem: Problem) -> Section:
    model, source, dataset = problem.model, problem.source, problem.dataset
    roles = dict.fromkeys(model.inputs, "input") | dict.fromkeys(model.outputs, "output")
    others = {dataset.group: "group", problem.observation.along: "time of the noise"}
    roles |= {name: others.get(name, "noise sd") for name in source.headers if name not in roles}
    readings = {
        name: f"text: {_some(coding.labels)}" if coding.kind == "text" else str(coding)
        for name, coding in model._codings.items()
    }
    for index, name in enumerate(model.outputs):
        sides = np.zeros(0) if dataset.sides is None else dataset.sides[:, index]
        counts = {"upper limit(s)": (sides < 0).sum(), "lower limit(s)": (sides > 0).sum()}
        limits = " and ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
        readings[name] = f"{dataset.present[index].sum():,} value(s)" + f", among them {limits}" * bool(limits)
    rows = [
        [name, role, *(own.get(name) or "–" for own in (source.headers, source.units, readings))]
        for name, role in roles.items()
    ]
    header = ["name", "role", "column", "unit", "read as"]
    return Section("Columns", "The column of the measurements that served each name.", rows, header)


def _settings(settings: Any) -> str:
    """A surrogate's or discrepancy's, without the priors, which are listed on their own."""
    values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    fixed = {name: value for name, value in values.pop("priors").items() if not isinstance(value, Prior)}
    texts = {name: _written(own) if inspect.isfunction(own) else repr(own) for name, own in (values | fixed).items()}
    return ", ".join(f"{name}={' '.join(text.split())}" for name, text in texts.items())


def _written(function: Callable[..., Any]) -> str:
    """A function of one expression as it was written, if its source can be told from all others, or else its name."""
    with suppress(OSError, TypeError, SyntaxError, AttributeError):
        tree, line = ast.parse("".join(inspect.findsource(function)[0])), function.__code__.co_firstlineno
        found = [own for own in ast.walk(tree) if isinstance(own, ast.Lambda | ast.FunctionDef) and own.lineno == line]
        match found:
            case [ast.Lambda(body=body)] | [ast.FunctionDef(body=[ast.Return(value=ast.expr() as body)])]:
                return ast.unparse(body)
    name = getattr(function, "__name__", type(function).__name__)
    return f"a function of {listing(inspect.signature(function).parameters)}" if name == "<lambda>" else name


def _problem(posterior: Posterior) -> dict[str, Any]:
    problem, model, surrogate = posterior.problem, posterior.problem.model, posterior.emulator
    items: dict[str, Any] = {}
    if model.function is not None:
        items["function"] = getattr(model.function, "__name__", type(model.function).__name__)
    items["memory"] = "yes: each row depends on the rows before it" if model.history else "no: each row stands alone"
    if (share := posterior.constraint_share) is not None:
        text = "not stored" if model.constraint is None else _written(model.constraint)
        items["constraint"] = f"{text}; it holds for {cell(100 * share, 2)}% of the draws from the priors"
    if surrogate is not None:
        items |= {"surrogate": _settings(problem.surrogate), "surrogate fit": surrogate.description}
    if problem.discrepancy is not None:
        items["discrepancy"] = _settings(problem.discrepancy)
    items |= {"transform": "none"} | problem.observation.description(model.outputs)
    if posterior.approximations:
        items["approximations"] = "; ".join(posterior.approximations)
    return items | {"standardize": problem.standardize}


def _priors(posterior: Posterior) -> dict[str, Any]:
    stated, fitted = stated_priors(posterior), posterior.emulator.fitted if posterior.emulator else {}
    items = {name: repr(prior) if isinstance(prior, Prior) else f"fixed at {prior!r}" for name, prior in stated.items()}
    return items | {name: f"fitted to the runs: {value:.6g}" for name, value in fitted.items()}


def problem_sections(fit: Fit) -> list[Section]:
    checksums = "Checksums are of the numbers that were used, as rows of little-endian float64."
    return [
        listed("Data", checksums, _data(fit.posterior.problem)),
        _columns(fit.posterior.problem),
        listed("Problem", "", _problem(fit.posterior)),
        listed("Priors", "", _priors(fit.posterior)),
    ]


def run_sections(fit: Fit) -> list[Section]:
    chains, draws = fit.values.shape[:2]
    items = {name.replace("_", " "): value for name, value in fit.settings.items()} | {"converged": fit.converged}
    items["draws"] = f"{chains} chains of {draws:,}"
    items["longest autocorrelation time"] = cell(float(fit.diagnostics.autocorrelation_time.max()))
    if fit.log_evidence is not None:
        surrogate = fit.posterior.emulator
        given = "" if surrogate is None else ", with the runs" if surrogate.fit == "joint" else ", given the runs"
        items[f"log evidence of the measurements{given}"] = f"{fit.log_evidence:z.2f}"
    items |= {
        name.replace("_", " "): f"{value:z.2f}" if name == "elbo" else cell(value)
        for name, value in fit.statistics.items()
        if np.ndim(value) == 0 and not isinstance(value, Mapping)
    }
    return [listed("Run", "", items), listed("Versions", "", fit.versions)]
