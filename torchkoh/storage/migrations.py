"""The steps from each format version to the next. They work on records, and use none of today's classes or defaults."""

from collections.abc import Callable
from typing import Any, Literal

from torchkoh.storage.archive import Record, mapped

Kind = Literal["result", "run", "checkpoint"]

_NUMERICS_OF_FORMAT_1 = {
    "noise_floor": 1e-7,
    "joint_nugget": 1e-8,
    "inducing_jitter": 1e-10,
    "anchor_tolerance": 0.3,
    "anchor_runs": 400,
    "basis_share": 0.9999,
    "basis_components": 20,
    "basis_directions": 50,
    "basis_folds": 10,
    "exact_sites": 120,
    "curve_knots": 50,
    "dense_series": 2**62,
    "dense_sites": 2**62,
    "curve_series": 2**62,
    "line_knots": 100,
    "space_knots": 250,
    "adaptive_scaling": False,
}
_DEFAULTS_OF_FORMAT_1: dict[str, dict[str, Any]] = {
    "Runs": {"failed": None, "gridded": False, "histories": (), "region": None, "used": None},
    "Measurements": {"sides": None, "group": None, "labels": (), "groups": None},
    "StatedNoise": {
        "degrees": None,
        "relative": False,
        "covariance": None,
        "logged": (),
        "along": None,
        "times": None,
        "pairs": (),
    },
    "Surrogate": {"inducing": 1500, "components": None, "log": None},
    "Discrepancy": {"kind": "gp", "scaling": None, "envelope": None},
}
"""The fields that a file may lack."""
_FINDINGS_OF_FORMAT_1 = {
    "NOT CONVERGED": ("not_converged", "problem"),
    "The surrogate is overconfident": ("overconfident_surrogate", "problem"),
    "The surrogate is too rough": ("rough_surrogate", "caution"),
    "Earlier values from the workers may have been wrong": ("doubtful_workers", "problem"),
}
"""It stored a warning as text alone, so these phrases are part of that format."""


def _record_of_format_1(value: Any) -> Any:
    if isinstance(value, Record):
        value.fields = _DEFAULTS_OF_FORMAT_1.get(value.tag, {}) | value.fields
    match value:
        case Record("Measurements", fields):
            return Record("Dataset", fields)
        case Record("StatedNoise", {"degrees": degrees} as fields):
            return Record(
                "Observation", fields | {"family": "student" if degrees else "normal", "degrees": degrees or 4.0}
            )
        case Record("Trajectories", fields):
            return Record("NUTS", fields)
        case Record("Walkers", fields):
            return Record("Walkers", fields | {"log_densities": fields["heights"]})
    return value


def _finding_of_format_1(text: str) -> Record:
    code, level = next((own for phrase, own in _FINDINGS_OF_FORMAT_1.items() if phrase in text), ("stored", "caution"))
    return Record("Finding", {"code": code, "level": level, "text": text, "facts": {}, "wordings": {}})


def _from_format_1(content: dict[str, Any], kind: Kind) -> dict[str, Any]:
    content = mapped(content, _record_of_format_1)
    if kind == "checkpoint":
        # Its warm-up could lose a mode, so that starts again. NUTS, emcee and VBMC keep what they have made.
        for stage in ("warm-up", "resampling", "hamiltonian"):
            content["states"].pop(stage, None)
        if (state := content["states"].get("vbmc")) is not None and "heights" in state:
            state["log_densities"] = state.pop("heights")
        return content
    content["problem"]["numerics"] = Record("Numerics", _NUMERICS_OF_FORMAT_1)
    content["problem"] |= {
        "history": False,
        "chosen": {"kernel": None, "logged": ()},
        "codings": {},
        "clocks": {},
        "vectors": {},
        "envelope_is_code": False,
        "joints": [],
        "constraint": None,
        "source": None,
    }
    if kind == "run":
        content["settings"]["options"] = None  # They were not kept, so any are accepted.
        return content
    content["findings"] = list(map(_finding_of_format_1, content.pop("warnings")))
    if "vbmc" in content["settings"]["method"] and content["log_evidence"] is not None:
        content["statistics"].setdefault("elbo", content["log_evidence"])  # A merged result did not keep it.
    return content


MIGRATIONS: dict[int, Callable[[dict[str, Any], Kind], dict[str, Any]]] = {1: _from_format_1}
