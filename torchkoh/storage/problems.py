"""A problem as plain data, and the way back.

The fields of the classes in `PROBLEM_CLASSES` are part of the stored format. One may be added with a default; any
other change needs a new format version and a migration.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.observations import Measurements, Runs
from torchkoh.errors import InputError, listing
from torchkoh.gp.settings import KERNELS, Discrepancy, Surrogate
from torchkoh.model import Model
from torchkoh.model.calling import Caller
from torchkoh.posterior.noise import StatedNoise
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.problem import Problem, Scales
from torchkoh.posterior.space import Space
from torchkoh.priors import FAMILIES, Prior
from torchkoh.priors.tabulated import Tabulated
from torchkoh.storage.archive import alike

_PARTS = (Measurements, Runs, StatedNoise, Scales, Surrogate, Discrepancy, Tabulated)
PROBLEM_CLASSES: dict[str, type] = {**FAMILIES, **{part.__name__: part for part in _PARTS}}
_PROCESSES = ("surrogate", "discrepancy")
_COMPARED = ("model", "measurements", "runs", "noise", *_PROCESSES, "kernels", "standardize")


def _plain(stated: Any) -> Any:
    return Tabulated.of(stated) if isinstance(stated, Prior) and type(stated) not in FAMILIES.values() else stated


def _plain_priors(priors: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _plain(stated) for name, stated in priors.items()}


@torch.no_grad()
def _log_likelihood(posterior: Posterior, values: Array) -> Array:
    return as_array(posterior.log_likelihood(as_tensor(values, posterior.device)))


def describe_problem(posterior: Posterior) -> dict[str, Any]:
    """Everything but code. The user's function and kernels are known only by their likelihood at a few points."""
    if posterior.stored is not None:
        return posterior.stored
    problem, model, surrogate = posterior.problem, posterior.problem.model, posterior.likelihood.surrogate
    record: dict[str, Any] = {
        name: getattr(problem, name) for name in ("measurements", "runs", "standardize", "scales")
    }
    record["model"] = {"parameters": _plain_priors(model.parameters), "inputs": model.inputs, "outputs": model.outputs}
    record["noise"] = replace(problem.noise, sds=tuple(map(_plain, problem.noise.sds)))
    record |= {
        "labels": model.labels,
        "kind": model.kind,
        "kernels": {},
        "priors": _plain_priors(posterior.space.priors),
    }
    for name in _PROCESSES:
        record[name] = settings = getattr(problem, name)
        if settings is not None:
            if not isinstance(settings.kernel, str):
                record["kernels"][name] = type(settings.kernel).__name__
            kernel = KERNELS[0] if name in record["kernels"] else settings.kernel
            record[name] = replace(settings, kernel=kernel, priors=_plain_priors(settings.priors))
    record |= {"fit": surrogate and surrogate.fit, "fitted": surrogate and surrogate.fitted}
    levels = np.random.default_rng(0).uniform(0.2, 0.8, (len(posterior.space), 4))
    values = np.column_stack(
        [prior.quantile(row) for prior, row in zip(posterior.space.priors.values(), levels, strict=True)]
    )
    return record | {"probe": (values, _log_likelihood(posterior, values))}


def _same_code(record: Mapping[str, Any], posterior: Posterior) -> bool:
    if record["surrogate"] is not None and not record["kernels"]:
        return True
    values, expected = record["probe"]
    return bool(np.allclose(_log_likelihood(posterior, values), expected, rtol=1e-6, atol=1e-6))


def difference(record: Mapping[str, Any], posterior: Posterior) -> str | None:
    """Name a part in which a posterior differs from a stored problem, if there is one."""
    current = describe_problem(posterior)
    for part in _COMPARED:
        if not alike(record[part], current[part]):
            return "parameters, priors or names" if part == "model" else part
    if list(record["priors"]) != list(current["priors"]):
        return "order of the parameters"
    same = _same_code(record, posterior) if posterior.evaluable else alike(record["probe"], current["probe"], 1e-6)
    return None if same else "model's function or kernel"


def _with_kernels(record: Mapping[str, Any], kernel: Any) -> tuple[dict[str, Any], list[str]]:
    """The processes' settings with the user's kernels put back, and which of those were not given."""
    given = (
        kernel
        if isinstance(kernel, Mapping)
        else dict.fromkeys(record["kernels"] if kernel is not None else (), kernel)
    )
    if kernel is not None and (not given or set(given) - set(record["kernels"])):
        raise InputError(
            f"kernel is only for a GPyTorch kernel of your own; this result has one in: {listing(record['kernels'])}."
        )
    settings = {
        name: replace(record[name], kernel=given[name]) if name in given else record[name] for name in _PROCESSES
    }
    if settings["surrogate"] is not None:
        settings["surrogate"] = replace(settings["surrogate"], fit=record["fit"])
    return settings, [f"{name}'s {kind}" for name, kind in record["kernels"].items() if name not in given]


def restore_problem(record: dict[str, Any], model: Any, kernel: Any, device: torch.device) -> Posterior:
    """Rebuild a posterior with the priors that it had, whatever the defaults are now."""
    if model is not None and not (isinstance(model, Model) or callable(model)):
        raise InputError(f"model must be the Model that was calibrated, or its function; got {model!r}.")
    function, workers = (model.function, model.workers) if isinstance(model, Model) else (model, None)
    rebuilt = Model(function, **record["model"], kind=record["kind"], labels=record["labels"], workers=workers)
    settings, absent_kernels = _with_kernels(record, kernel)
    parts = {name: record[name] for name in ("measurements", "noise", "runs", "standardize", "scales")}
    lacks_function = function is None and record["surrogate"] is None
    caller = Caller(rebuilt, "numpy", "batch") if lacks_function else None
    posterior = Posterior(Problem(rebuilt, **parts, **settings), device, fitted=record["fitted"], caller=caller)
    posterior.space, posterior.stored = Space(record["priors"], device), record
    if lacks_function:
        posterior.lacking = "the model's function, which is not stored. Use torchkoh.load(path, model=function)"
    elif absent_kernels:
        posterior.lacking = f"the {absent_kernels[0]}, which is not stored. Use torchkoh.load(path, kernel=...)"
    elif not _same_code(record, posterior):
        raise InputError(
            "The function or kernel that was passed gives other values than the one that was calibrated. Pass the "
            "original, or calibrate again."
        )
    return posterior
