"""A contaminant decays in a well until the laboratory can no longer detect it. The non-detects are evidence too.

The record is made up, with a start of 80 µg/L, a half-life of 200 days and a scatter of 25%.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import torchkoh as koh

DAY = 86400


def decay(date, start, half_life):
    return start * 0.5 ** (date / DAY / half_life)  # A date arrives as the seconds since the first one.


dates = pd.date_range("2021-03-01", periods=24, freq="60D")
values = decay(60 * DAY * np.arange(24), 80, 200) * np.random.default_rng(0).lognormal(0, 0.25, 24)
record = {"date": dates, "benzene (µg/L)": [f"{value:.1f}" if value >= 5 else "<5" for value in values]}

model = koh.Model(
    decay,
    parameters={"start": koh.LogUniform(1, 1000), "half_life": koh.LogUniform(10, 5000)},
    outputs=["benzene"],
    labels={"start": "start (µg/L)", "half_life": "half-life (days)"},
)
result = koh.Calibration(model, record, transform="log").run(seed=0)  # The scatter is in proportion to the value.
print(result)

print("\nThe chance that the concentration is still above 1 µg/L:")
print(result.exceedance({"date": ["2024-06-01", "2024-09-01", "2025-01-01"]}, 1).round({"probability": 2, "error": 3}))
output = Path("output/non_detects")
result.report(output / "report.html")
print(f"The report is in {output}")
