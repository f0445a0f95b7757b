"""Opening stored results, and merging the results of several seeds."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.devices import choose_device
from torchkoh.errors import InputError, warn
from torchkoh.files import as_path
from torchkoh.findings import not_converged
from torchkoh.inference.diagnostics import Diagnostics, diagnose, shortfalls
from torchkoh.inference.fit import Fit
from torchkoh.result import Result
from torchkoh.storage.directory import RESULT
from torchkoh.storage.problems import describe_problem, difference
from torchkoh.storage.results import load_fit


def load(path: Any, model: Any = None, *, kernel: Any = None, envelope: Any = None, device: Any = "auto") -> Result:
    """Open a result that `Result.save` wrote, or the directory of a finished run. No code in the file is ever run.

    Args:
        path: The file or the directory.
        model: The `Model` that was calibrated, or its function. Types A and C need it for predictions, and for the
            plots and checks that rest on them. It is checked against the original.
        kernel: Likewise a GPyTorch kernel of your own, or a mapping from "surrogate" and "discrepancy" to them.
        envelope: Likewise a discrepancy's envelope that was a function. A formula is stored.
        device: Where to compute predictions. "auto" is the CPU.
    """
    file = as_path("path", path)
    if file.is_dir() and not (file := file / RESULT).exists():
        raise InputError(
            f"{file.parent} holds no finished result. Run the calibration again with this directory to resume it."
        )
    return Result(load_fit(file, model, kernel, choose_device(device), envelope))


def _mergeable(results: Iterable[Result]) -> list[Fit]:
    listed = list(results) if isinstance(results, Iterable) else []
    if len(listed) < 2 or not all(isinstance(result, Result) for result in listed):
        raise InputError("results must be a list of at least two results. Open stored ones with torchkoh.load.")
    fits = [result._fit for result in listed]
    record, seeds = (
        describe_problem(fits[0].posterior),
        [seed for fit in fits for seed in np.ravel(fit.settings["seed"])],
    )
    for number, fit in enumerate(fits[1:], 2):
        if part := difference(record, fit.posterior):
            raise InputError(f"Result {number} is of another problem than the first: it differs in its {part}.")
    if len(set(seeds)) < len(seeds):
        raise InputError("Two of the results have the same seed, so they are not independent. Leave one out.")
    return fits


def _joined_diagnostics(values: Array, fits: list[Fit]) -> Diagnostics:
    """The whole is worth no more than its parts, whose engines may know of dependence that the chains do not show."""
    found = diagnose(values)
    bulk = np.minimum(found.ess_bulk, sum(fit.diagnostics.ess_bulk for fit in fits))
    tail = np.minimum(found.ess_tail, sum(fit.diagnostics.ess_tail for fit in fits))
    time = np.divide(values[..., 0].size, bulk, out=np.full_like(bulk, np.inf), where=bulk > 0)
    return Diagnostics(bulk, tail, found.r_hat, time)


def merge(results: Iterable[Result]) -> Result:
    """Join independent runs of one calibration into one result, with R-hat across all their chains.

    Longer chains are thinned to the length of the shortest. The whole has converged only if every part has.
    """
    fits = _mergeable(results)
    first, length = fits[0], min(fit.values.shape[1] for fit in fits)
    kept = [np.linspace(0, fit.values.shape[1] - 1, length).astype(int) for fit in fits]
    values = np.concatenate([fit.values[:, draws] for fit, draws in zip(fits, kept, strict=True)])
    diagnostics, seeds = (
        _joined_diagnostics(values, fits),
        [int(seed) for fit in fits for seed in np.ravel(fit.settings["seed"])],
    )
    problems = [f"The run with seed {fit.settings['seed']} did not converge." for fit in fits if not fit.converged]
    evidences = [fit.log_evidence for fit in fits if fit.log_evidence is not None]
    failed = shortfalls(diagnostics, first.names, 0)
    # Among many chains, R-hat hardly notices one run that is slightly off.
    means = np.array([fit.flat.mean(0) for fit in fits])
    errors = np.array([fit.flat.std(0) / np.sqrt(np.maximum(fit.diagnostics.ess_bulk, 1)) for fit in fits])
    if (distances := (np.abs(means - np.median(means, axis=0)) / np.maximum(errors.max(0), 1e-300)).max(0)).max() > 7:
        failed.append(f"their means of {first.names[int(distances.argmax())]!r} differ by more than chance allows")
    if failed:
        problems.append(
            f"The runs disagree or are too short: {'; '.join(failed)}. Some may have missed a mode; narrow the priors."
        )
    fresh = not_converged(problems)
    findings = [*fresh, *{finding.text: finding for fit in fits for finding in fit.findings}.values()]
    statistics = {name: sum(fit.statistics[name] for fit in fits) for name in ("evaluations", "seconds")}
    if bounds := [fit.statistics["elbo"] for fit in fits if "elbo" in fit.statistics]:
        statistics["elbo"] = float(np.median(bounds))
    method = ", ".join(dict.fromkeys(fit.settings["method"] for fit in fits))
    settings = {
        **first.settings,
        "method": method,
        "seed": seeds,
        "stopped": any(fit.settings["stopped"] for fit in fits),
    }
    evidence = float(np.median(evidences)) if evidences else None
    merged = Fit(
        first.posterior,
        values,
        None,
        diagnostics,
        not problems,
        findings,
        evidence,
        statistics,
        {},
        settings,
        first.versions,
    )
    if not first.posterior.evaluable:
        merged.mode = next((fit for fit in fits if fit.converged), first).mode
    warn(fresh)
    return Result(merged)
