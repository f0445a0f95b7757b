"""The tables of a study that say what is read, and how it is calibrated."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from torchkoh.app.keys import Section, require_text
from torchkoh.app.prior_text import looks_like_prior, parse_prior
from torchkoh.app.study.tables import FILE_KEYS, StatedTable
from torchkoh.data.reading import read_table
from torchkoh.errors import is_number, require_choice, require_count, require_flag, require_positive, require_seed
from torchkoh.inference.running import METHODS
from torchkoh.model.calling import PARTS
from torchkoh.observations.noise import Noise, logged_outputs, noise_by_output

ENGINES = tuple(name for name in METHODS if name != "auto")
_DESIGN_KEYS = ("runs", "method", "seed", "workers")


@dataclass(frozen=True)
class StatedDesign:
    """Runs that the study makes itself. Without a number, the size of the model decides."""

    runs: int | None = None
    method: str = "latin"
    seed: int = 0
    workers: int | None = None


def read_simulations(top: Section) -> StatedTable | StatedDesign | None:
    if "simulations" not in top:
        return None
    section = top.table("simulations", lambda value: {"runs" if is_number(value) else "file": value})
    section.allow([*FILE_KEYS, *_DESIGN_KEYS])
    if any(key in section for key in FILE_KEYS):
        section.path("file")
        if isinstance(section.values.get("sheet"), list):
            raise section.error("sheet", "The runs must be on one sheet. Name that one.")
        if clash := [key for key in _DESIGN_KEYS if key in section]:
            raise section.error(clash[0], "This is for making runs, but simulations.file gives them. Keep one.")
        return StatedTable(section)
    return StatedDesign(
        section.get("runs", lambda what, value: require_count(what, value, 3)),
        section.get("method", require_text, "latin"),
        section.get("seed", require_seed, 0),
        section.get("workers", require_count),
    )


def read_process(top: Section, key: str, kind: type) -> Any:
    """The settings of the surrogate or the discrepancy; False if it is turned off, and None if it is not stated."""
    if not isinstance(top.values.get(key), Mapping):
        return top.get(key, require_flag)
    section = top.table(key)
    priors = section.table("priors")
    return section.build(kind, {"priors": {name: priors.get(name, parse_prior) for name in priors.values}})


def _with_parts(outputs: list[str], stated: Any) -> list[str]:
    """The outputs, and both parts of those that a table by output treats as complex."""
    keys = stated if isinstance(stated, Mapping) else ()
    return [*outputs, *(name + part for name in outputs if any(name + own in keys for own in PARTS) for part in PARTS)]


def read_transform(top: Section, outputs: list[str]) -> Any:
    with top.blaming("transform"):
        logged_outputs(transform := top.values.get("transform"), _with_parts(outputs, transform))
    return transform


def read_noise(top: Section, outputs: list[str]) -> Any:
    """The `noise` argument of `Calibration`."""

    def sd(what: str, stated: Any) -> Any:
        is_column = isinstance(stated, str) and not looks_like_prior(stated)
        return require_text(what, stated) if is_column else parse_prior(what, stated)

    section = top.table("noise", lambda value: {"sd": value})
    section.allow(field.name for field in fields(Noise))
    outputs = _with_parts(outputs, section.values.get("sd"))
    if isinstance(section.values.get("sd"), Mapping):
        by_output = section.table("sd")
        by_output.allow(outputs)
        noise = {output: by_output.get(output, sd) for output in by_output.values}
    else:
        noise = section.get("sd", sd)
    with section.blaming("sd"):
        noise_by_output(noise, outputs)
    if set(section.values) <= {"sd"}:
        return noise
    converted: dict[str, Any] = {"sd": noise}
    if "covariance" in section:
        with section.blaming("covariance"):
            converted["covariance"] = read_table(section.path("covariance")).to_numpy()
    return section.build(Noise, converted)


def read_run(top: Section) -> dict[str, Any]:
    """The arguments of `Calibration.run` that the study states."""
    section = top.table("run")
    checks = {"ess": require_count, "seed": require_seed, "max_seconds": require_positive}
    section.allow(["method", *checks])
    engines = {name: top.table(name).build(METHODS[name]) for name in ENGINES if name in top}
    if engines and "method" not in section:
        name = next(iter(engines))
        raise section.error("method", f'[{name}] has no effect until it is chosen. Add method = "{name}" under [run].')
    method = section.get("method", lambda what, value: require_choice(what, value, list(METHODS)), "auto")
    stated = {key: section.get(key, check) for key, check in checks.items() if key in section}
    return {"method": engines.get(method, method), **stated}
