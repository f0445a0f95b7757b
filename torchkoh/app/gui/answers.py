"""The predictions that the page asks of a result, as a table of text."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchkoh.app.gui.entries import number
from torchkoh.app.study.requests import inputs_at
from torchkoh.data.spreadsheet import write_table
from torchkoh.errors import CalibrationWarning, InputError
from torchkoh.reporting.tables import rounded
from torchkoh.result import Result

_HEADERS = {
    "group": "Specimen",
    "output": "Output",
    "mean": "Prediction",
    "sd": "Give or take (sd)",
    "lower": "95% from",
    "upper": "to",
    "probability": "Chance above the limit",
}


def cell_text(value: Any) -> str:
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value]).iloc[0]
    return "" if pd.isna(value) else f"{value:.8g}" if isinstance(value, float) else str(value)


def _row_texts(row: Mapping[Any, Any]) -> list[str]:
    texts = {name: cell_text(value) for name, value in row.items()}
    scale = min(row["sd"], (row["upper"] - row["lower"]) / 2)
    texts |= {name: rounded(row[name], scale, 2) for name in ("mean", "sd", "lower", "upper")}
    if "probability" in row:
        chance = row["probability"]
        texts["probability"] = "under 0.1%" if chance < 0.001 else "over 99.9%" if chance > 0.999 else f"{chance:.1%}"
    return list(texts.values())


def answer(result: Result, question: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """`question` is that of a `Job`. The table is also written to `path`."""
    problem, component, typed = result._fit.posterior.problem, question["component"], dict(question["at"])
    if empty := [name for name, text in typed.items() if not text.strip()]:
        raise InputError(f"Give at least one value of {empty[0]}.")
    if question["specimen"]:
        typed[problem.dataset.group] = question["specimen"]
    inputs = inputs_at(problem, typed, "The page") if typed else dict[str, Any]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibrationWarning)
        table = result.predict(inputs, component)
        if question["threshold"].strip():
            threshold = number("threshold", "The limit", question["threshold"])
            table["probability"] = result.exceedance(inputs, threshold, component)["probability"]
    write_table(table, path)
    return {
        "header": [_HEADERS.get(name, name) for name in table.columns],
        "rows": [_row_texts(row) for row in table.to_dict("records")],
        "notes": list(dict.fromkeys(str(own.message) for own in caught if own.category is CalibrationWarning)),
    }
