"""A result as one NetCDF file, which xarray and ArviZ open. docs/architecture.md describes it."""

import hashlib
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchkoh.arrays import Array
from torchkoh.errors import InputError, alert
from torchkoh.files import replacing
from torchkoh.findings import Finding
from torchkoh.inference.fit import Fit
from torchkoh.storage.archive import read_archive, write_archive
from torchkoh.storage.datasets import Layout, groups_of, variable_names
from torchkoh.storage.problems import describe_problem, has_stored_likelihood, restore_problem
from torchkoh.storage.schema import FORMAT, from_records, to_records

_FIELDS = ("log_density", "diagnostics", "converged", "findings", "log_evidence", "history", "settings", "versions")


_DRIFT = Finding(
    "drifted_surrogate",
    "problem",
    "The surrogate that is rebuilt from this file gives another likelihood than the one that was calibrated. The draws "
    "are whole, but predictions may be wrong. Open it with the versions that the report lists, or calibrate again.",
)


def require_known_format(version: Any, path: Path) -> None:
    if version > FORMAT:
        raise InputError(
            f"{path} has format version {version}, from a newer torchkoh; this one reads up to version {FORMAT}. "
            "Upgrade torchkoh."
        )


def _digest(values: Array) -> str:
    return hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()


def _storable(value: Any) -> Any:
    """A sampler's own figure, as text if it is nothing plainer."""
    try:
        write_archive(io.BytesIO(), value)
    except TypeError:
        return repr(value)
    return value


def save_fit(fit: Fit, path: Path) -> None:
    import xarray

    record = {name: getattr(fit, name) for name in _FIELDS}
    record["statistics"] = {name: _storable(value) for name, value in fit.statistics.items()}
    record["history"] = {name: _storable(value) for name, value in fit.history.items()}
    record |= {"problem": describe_problem(fit.posterior), "mode": fit.mode, "digest": _digest(fit.values)}
    record["columns"] = {name: own.columns for name, own in Layout(fit.posterior).variables.items()}
    write_archive(packed := io.BytesIO(), to_records(record))
    groups = groups_of(fit) | {
        "torchkoh": xarray.Dataset({"record": ("byte", np.frombuffer(packed.getvalue(), np.uint8))})
    }
    tree = xarray.DataTree.from_dict({"/": xarray.Dataset(attrs={"torchkoh_format": FORMAT}), **groups})
    # HDF5 does not survive a full disk, so it writes to memory.
    tree.to_netcdf(content := io.BytesIO(), engine="h5netcdf")
    with replacing(path) as scratch:
        scratch.write_bytes(content.getvalue())


def _draws(group: Any, record: Mapping[str, Any]) -> Array:
    """Gather the variables by the record's `columns`. Without those, each is one unknown."""
    names = list(record["problem"]["priors"])
    columns = record.get("columns") or {name: place for place, name in enumerate(variable_names(names))}
    values = np.full((*group[next(iter(columns))].shape[:2], len(names)), np.nan)
    for name, places in columns.items():
        values[..., places] = group[name][()]
    return values


def _read(path: Path) -> tuple[Mapping[str, Any], Array]:
    import h5py

    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    version = None
    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            if (version := int(np.ravel(file.attrs["torchkoh_format"])[0])) <= FORMAT:
                record = from_records(read_archive(file["torchkoh/record"][()].tobytes()), "result", version)
                values = _draws(file["posterior"], record)
                if _digest(values) != record["digest"]:
                    raise ValueError("the draws do not match their checksum")
    except Exception as error:  # Damage can surface as nearly anything, in HDF5, the zip or the JSON.
        raise InputError(
            f"{path} is damaged, or is not a torchkoh result ({str(error)[:100]}). Restore it from a copy, or "
            "calibrate again."
        ) from None
    require_known_format(version, path)
    return record, values


def load_fit(path: Path, model: Any, kernel: Any, device: torch.device, envelope: Any = None) -> Fit:
    record, values = _read(path)
    posterior = restore_problem(record["problem"], model, kernel, device, envelope)
    fit = Fit(posterior, values, statistics=record["statistics"], **{name: record[name] for name in _FIELDS})
    fit.mode = record["mode"]
    if posterior.evaluable and _DRIFT not in fit.findings and not has_stored_likelihood(record["problem"], posterior):
        fit.findings.append(_DRIFT)
        alert(_DRIFT.text)
    return fit
