"""A problem as plain data, and the way back. The keys of its record are part of the stored format."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchkoh.arrays import Array, as_array, as_tensor
from torchkoh.data.experiments import Source
from torchkoh.errors import InputError, listing
from torchkoh.gp.settings import KERNELS, Unstated
from torchkoh.model.caller import Caller
from torchkoh.model.definition import Model
from torchkoh.parameters.derived import Tabulated
from torchkoh.parameters.joint import joint_priors
from torchkoh.parameters.populations import Hierarchical, PerGroup
from torchkoh.parameters.prior import Prior
from torchkoh.parameters.statement import restated
from torchkoh.posterior.posterior import Posterior
from torchkoh.posterior.problem import Problem
from torchkoh.simulators.base import Prepared
from torchkoh.storage.archive import alike
from torchkoh.storage.schema import is_storable

_PROCESSES = ("surrogate", "discrepancy")
_COMPARED = (
    "model",
    "measurements",
    "runs",
    "noise",
    *_PROCESSES,
    "kernels",
    "standardize",
    "envelope_is_code",
    "codings",
    "joints",
    "constraint",
)
_DERIVED = ("priors", "scales", "numerics", "fit", "fitted", "chosen", "history")
_SURROGATE_TOLERANCE = 1e-3
"""In the log likelihood, absolute and relative. Machines round an ill-conditioned surrogate differently."""


def _plain(stated: Any) -> Any:
    if isinstance(stated, Hierarchical):
        return replace(stated, mean=_plain(stated.mean), sd=_plain(stated.sd))
    if isinstance(stated, PerGroup):
        return PerGroup(_plain(stated.prior))
    return Tabulated.of(stated) if isinstance(stated, Prior) and not is_storable(stated) else stated


def _plain_priors(priors: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _plain(stated) for name, stated in priors.items()}


@torch.no_grad()
def _log_likelihood(posterior: Posterior, values: Array) -> Array:
    return as_array(posterior.log_likelihood(as_tensor(values, posterior.device)))


def describe_problem(posterior: Posterior) -> dict[str, Any]:
    """Everything but code. The user's function and kernels are known only by their likelihood at a few points."""
    if posterior.stored is not None:
        return posterior.stored
    problem, model, surrogate = posterior.problem, posterior.problem.model, posterior.emulator
    record: dict[str, Any] = {name: getattr(problem, name) for name in ("runs", "standardize", "scales", "numerics")}
    record["measurements"] = problem.dataset
    record["model"] = {"parameters": _plain_priors(model.parameters), "inputs": model.inputs, "outputs": model.outputs}
    record["noise"] = replace(problem.observation, sds=tuple(map(_plain, problem.observation.sds)))
    record |= {
        "labels": model.labels,
        "history": bool(model.history),
        "codings": model._codings,
        "clocks": model._clocks,
        "vectors": model._vectors,
        "joints": [names for _, names in joint_priors(model.parameters)],
        "constraint": None if model.constraint is None else posterior.space.constraint_share,
        "source": problem.source,
        "kind": model.kind,
        "kernels": {},
        "priors": _plain_priors(posterior.space.priors),
    }
    for name in _PROCESSES:
        record[name] = settings = getattr(problem, name)
        if settings is not None:
            if not isinstance(settings.kernel, str):
                record["kernels"][name] = type(settings.kernel).__name__
            kernel = KERNELS[0] if name in record["kernels"] else str(settings.kernel)
            record[name] = replace(settings, kernel=kernel, priors=_plain_priors(settings.priors))
    record["envelope_is_code"] = callable(getattr(problem.discrepancy, "envelope", None))
    if record["envelope_is_code"]:
        record["discrepancy"] = replace(record["discrepancy"], envelope=None)
    record |= {"fit": surrogate and surrogate.fit, "fitted": surrogate and surrogate.fitted}
    record["chosen"] = {name: getattr(posterior.simulator.prepared, name) for name in ("kernel", "logged")}
    levels = np.random.default_rng(0).uniform(0.2, 0.8, (len(posterior.space), 4))
    values = np.column_stack(
        [prior.quantile(row) for prior, row in zip(posterior.space.priors.values(), levels, strict=True)]
    )
    if not posterior.space.independent:
        values = posterior.space.sample(len(values), np.random.default_rng(0))
    return record | {"probe": (values, _log_likelihood(posterior, values))}


def _has_code(record: Mapping[str, Any]) -> bool:
    return record["surrogate"] is None or bool(record["kernels"]) or record["envelope_is_code"]


def has_stored_likelihood(record: Mapping[str, Any], posterior: Posterior) -> bool:
    (values, expected), tolerance = record["probe"], 1e-6 if record["surrogate"] is None else _SURROGATE_TOLERANCE
    return bool(np.allclose(_log_likelihood(posterior, values), expected, rtol=tolerance, atol=tolerance))


def _overrules(record: Mapping[str, Any], posterior: Posterior) -> bool:
    """Whether the kernel is now stated, and leave-one-out chose another for the stored problem."""
    settings, chosen = posterior.problem.surrogate, record["chosen"]["kernel"]
    return settings is not None and not isinstance(settings.kernel, Unstated) and chosen not in (None, settings.kernel)


def as_it_was_run(record: Mapping[str, Any], posterior: Posterior) -> Posterior:
    """The same stated problem, with the stored default priors, constants and fit wherever they differ from today's."""
    current, priors = describe_problem(posterior), posterior.space.priors
    if (
        _overrules(record, posterior)
        or not all(alike(record[part], current[part]) for part in _COMPARED)
        or all(alike(record[part], current[part]) for part in _DERIVED)
    ):
        return posterior
    priors = {
        name: priors[name] if alike(prior, current["priors"].get(name)) else prior
        for name, prior in record["priors"].items()
    }
    model = posterior.problem.model._with(history=record["history"])
    problem = replace(posterior.problem, model=model, scales=record["scales"], numerics=record["numerics"])
    prepared = Prepared(posterior.simulator.prepared.caller, record["fit"], record["fitted"], **record["chosen"])
    return Posterior(problem, posterior.device, prepared, priors=priors)


def difference(record: Mapping[str, Any], posterior: Posterior) -> str | None:
    """Name a part in which a posterior differs from a stored problem, if there is one."""
    current = describe_problem(posterior)
    for part in _COMPARED:
        if not alike(record[part], current[part]):
            return "parameters, priors or names" if part == "model" else part
    if posterior.stored is None and _overrules(record, posterior):
        return "surrogate"
    if list(record["model"]["parameters"]) != list(current["model"]["parameters"]):
        return "order of the parameters"
    if not alike(record["priors"], current["priors"]):
        return "default priors"
    if not _has_code(record) and not alike(record["fitted"], current["fitted"]):
        return None  # Machines end the same fit at slightly different points.
    same = (
        has_stored_likelihood(record, posterior)
        if posterior.evaluable
        else alike(record["probe"], current["probe"], 1e-6)
    )
    return (
        None
        if same
        else "model's function or kernel" + " or envelope" * record["envelope_is_code"]
        if _has_code(record)
        else "surrogate's likelihood"
    )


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
    return settings, [f"{name}'s {kind}" for name, kind in record["kernels"].items() if name not in given]


def restore_problem(
    record: dict[str, Any], model: Any, kernel: Any, device: torch.device, envelope: Any = None
) -> Posterior:
    """Rebuild a posterior with the priors that it had, whatever the defaults are now."""
    if model is not None and not (isinstance(model, Model) or callable(model)):
        raise InputError(f"model must be the Model that was calibrated, or its function; got {model!r}.")
    function, workers = (model.function, model.workers) if isinstance(model, Model) else (model, None)
    stated = record["model"] | {
        "parameters": restated(record["model"]["parameters"], record["vectors"], record["joints"])
    }
    constraint = model.constraint if isinstance(model, Model) and record["constraint"] is not None else None
    rebuilt = Model(
        function,
        **stated,
        kind=record["kind"],
        labels=record["labels"],
        workers=workers,
        constraint=constraint,
        history=record["history"],
    )
    rebuilt._codings, rebuilt._clocks = dict(record["codings"]), dict(record["clocks"])
    settings, absent_kernels = _with_kernels(record, kernel)
    if envelope is not None:
        if not record["envelope_is_code"]:
            raise InputError("envelope is only for a discrepancy whose envelope was a function. Leave it out.")
        settings["discrepancy"] = replace(settings["discrepancy"], envelope=envelope)
    parts = {name: record[name] for name in ("runs", "standardize", "scales", "numerics")}
    problem, caller, lacking = (
        Problem(
            rebuilt, record["measurements"], record["noise"], **parts, **settings, source=record["source"] or Source()
        ),
        None,
        None,
    )
    if function is None and record["surrogate"] is None:
        caller = Caller(rebuilt, "numpy", "batch")
        lacking = "the model's function, which is not stored. Use torchkoh.load(path, model=function)"
    elif absent_kernels:
        lacking = f"the {absent_kernels[0]}, which is not stored. Use torchkoh.load(path, kernel=...)"
    elif record["envelope_is_code"] and envelope is None:
        lacking = "the discrepancy's envelope, a function that is not stored. Use torchkoh.load(path, envelope=...)"
    prepared = Prepared(caller, record["fit"], record["fitted"], **record["chosen"])
    posterior = Posterior(problem, device, prepared, priors=record["priors"], stored=record, lacking=lacking)
    if lacking is None and _has_code(record) and not has_stored_likelihood(record, posterior):
        raise InputError(
            "The function or kernel that was passed gives other values than the one that was calibrated. Pass the "
            "original, or calibrate again."
        )
    return posterior
