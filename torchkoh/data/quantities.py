"""Arrays that carry a unit, as those of pint, astropy, unyt and xarray do."""

from typing import Any


def _is_xarray(values: Any) -> bool:
    return type(values).__module__.startswith("xarray.")


def unit_of(values: Any) -> str:
    """The unit, or empty text if there is none. What pandas calls a unit is the resolution of its times."""
    if _is_xarray(values):
        return unit_of(values.data) or str(values.attrs.get("units", ""))
    if type(values).__module__.partition(".")[0] == "pandas":
        return str(getattr(getattr(values, "dtype", None), "units", ""))
    unit = getattr(values, "units", None)
    unit = getattr(values, "unit", None) if unit is None else unit
    return "" if unit is None else str(unit)


def magnitude(values: Any) -> Any:
    """The values without their unit, which is not converted."""
    if _is_xarray(values):
        return magnitude(values.data)
    if not unit_of(values):
        return values
    return values.magnitude if hasattr(values, "magnitude") else getattr(values, "value", values)
