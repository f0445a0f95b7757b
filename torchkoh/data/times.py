"""Dates, times of day and durations, from text and from objects."""

import calendar
import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchkoh.data.numerals import BadCell

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH = "(?P<month>" + "|".join(f"{name}|{name[:3]}" for name in _MONTHS) + r"|sept)\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = r"(?P<hour>\d+):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d))?(?:[.,](?P<fraction>\d+))?"
_HALF = r"(?: ?(?P<half>[ap])\.?m\.?)?"
_ZONE = r"(?P<zone> ?(?:Z|UTC|GMT)| ?(?:UTC|GMT)?(?P<sign>[+-])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?"
_DATES = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{day}(?:(?:T|,? |_){_CLOCK}{_HALF}{_ZONE})?", re.I)
    for day in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{_YEAR}",
        r"(?P<one>\d\d?)[-/](?P<other>\d\d?)[-/](?P<year>\d{4})",
        r"(?P<one>\d\d?)/(?P<other>\d\d?)/(?P<year>\d\d)",
        rf"{_DAY}[-/ ]?{_MONTH},?[-/ ]?{_YEAR}",
        rf"{_MONTH}[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}",
        rf"{_MONTH}[- ](?P<year>\d{{4}})",
        r"(?P<year>(?:1[89]|2[01])\d\d)-(?P<month>0[1-9]|1[0-2])",
    )
]
_LIKE_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d.*|\d\d?([-/.])\d\d?\1\d{4}.*|\d\d([-/.])\d\d\2\d\d(?: .*)?|\d{8}T\d{4}.*"
    r"|\d\d?\.? [^\W\d]{3,}\.? (?:19|20)\d\d(?: .*)?"
)
_LIKE_CLOCK = re.compile(r"\d+:\d\d(?::\d\d.*| ?[a-zA-Z]*)")
_SPAN = re.compile(rf"(?:(?P<days>[+-]?\d+) days?,? \+?|(?P<sign>[+-]))?{_CLOCK}{_HALF}", re.I)
_SECONDS_IN = {"ms": 1e-3, "s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600}
_SECONDS_IN |= {"hour": 3600, "d": 86400, "day": 86400, "week": 604800}
_AMOUNT = re.compile(rf"(?P<amount>[+-]?\d+(?:\.\d+)?(?:e[+-]?\d+)?) (?P<unit>{'|'.join(_SECONDS_IN)})s?")
_WRITE_DATE = "Write it as 2024-01-31 or 2024-01-31 14:05:00, with any zone as an offset such as +01:00."
_EPOCH, _DAY_SECONDS = datetime.date(1970, 1, 1).toordinal(), 86400

TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)

_Fields = dict[str, Any]


def as_text(cell: Any) -> str:
    """Write a cell so that this module reads it back."""
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return f"{pd.Timedelta(cell) / pd.Timedelta(seconds=1)!r} s"
    if isinstance(cell, pd.Period):
        cell = cell.start_time
    return " ".join(str(pd.Timestamp(cell) if isinstance(cell, np.datetime64) else cell).split())


def _date_fields(text: str) -> _Fields | None:
    return next((match.groupdict() for pattern in _DATES if (match := pattern.fullmatch(text))), None)


def is_time(text: str) -> bool:
    """Tell a date, a time of day or a duration in a form that is read."""
    return bool(_SPAN.fullmatch(text) or _AMOUNT.fullmatch(text) or _date_fields(text))


def time_kind(text: str) -> str | None:
    """Return "date" or "duration" for what is meant as one, even if it cannot be read."""
    if _LIKE_DATE.fullmatch(text) or _date_fields(text):
        return "date"
    return "duration" if _SPAN.fullmatch(text) or _AMOUNT.fullmatch(text) or _LIKE_CLOCK.fullmatch(text) else None


def _clock_seconds(fields: _Fields) -> int | None:
    hour = int(fields["hour"] or 0)
    if fields["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (fields["half"].lower() == "p")
    return 3600 * hour + 60 * int(fields["minute"] or 0) + int(fields["second"] or 0)


def _nanoseconds(fields: _Fields, day_first: bool) -> int | None:
    """The time since 1970, or None if there is no such date."""
    day, month, year = fields.get("day") or "1", fields.get("month", ""), int(fields["year"])
    if "one" in fields:
        day, month = (fields["one"], fields["other"])[:: 1 if day_first else -1]
    number = int(month) if month.isdigit() else 1 + [name[:3] for name in _MONTHS].index(month[:3].lower())
    if len(fields["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    seconds = _clock_seconds(fields)
    if seconds is None or seconds > _DAY_SECONDS or (fields["fraction"] and not fields["second"]):
        return None
    if not (year and 1 <= number <= 12 and 1 <= int(day) <= calendar.monthrange(year, number)[1]):
        return None
    if fields["sign"]:
        seconds -= int(f"{fields['sign']}1") * (3600 * int(fields["hours"]) + 60 * int(fields["minutes"] or 0))
    seconds += _DAY_SECONDS * (datetime.date(year, number, int(day)).toordinal() - _EPOCH)
    return seconds * 10**9 + int((fields["fraction"] or "").ljust(9, "0")[:9])


def _require_year_last(dates: dict[int, _Fields]) -> None:
    """In 24/01/15, 24/01/16, ... the number that changes is more likely the day than the year."""
    short = {row: each for row, each in dates.items() if len(each["year"]) == 2 and each.get("month", "0").isdigit()}
    firsts, lasts = {each.get("one") or each["day"] for each in short.values()}, {e["year"] for e in short.values()}
    if len(firsts) < len(lasts) and all(1 <= int(last) <= 31 for last in lasts):
        raise BadCell(min(short), f"whose year may come first or last. {_WRITE_DATE}")


def read_dates(texts: Sequence[str | None]) -> NDArray[np.datetime64]:
    """Return the dates, in UTC if they have zones. The whole column settles whether day or month comes first."""
    dates: dict[int, _Fields] = {}
    for row, text in enumerate(texts):
        if text is not None:
            if (fields := _date_fields(text)) is None:
                raise BadCell(row, f"which cannot be read as a date. {_WRITE_DATE}")
            dates[row] = fields
    _require_year_last(dates)
    orders = (True, False) if any("one" in fields for fields in dates.values()) else (True,)
    readings = [[_nanoseconds(fields, day_first) for fields in dates.values()] for day_first in orders]
    best, *others = sorted(readings, key=lambda reading: reading.count(None))
    values, zoned = np.full(len(texts), np.iinfo(np.int64).min), any(fields["zone"] for fields in dates.values())
    for row, value in zip(dates, best, strict=True):
        if value is None:
            raise BadCell(row, f"which is no date, if day and month stand as in the other rows. {_WRITE_DATE}")
        if abs(value) >= 2**63:
            raise BadCell(row, "which is outside the years 1678 to 2261. Correct it, or give the times as numbers.")
        if zoned and not dates[row]["zone"]:
            raise BadCell(row, "which has no time zone, unlike other rows. Add its offset, such as +01:00.")
        values[row] = value
    if others and None not in others[0] and others[0] != best:
        raise BadCell(
            next(row for row, one, other in zip(dates, best, others[0], strict=True) if one != other),
            "which is ambiguous: no row shows whether the day or the month comes first. Write the dates as "
            "2024-01-31, or convert the column of read_table with pandas.to_datetime(column, dayfirst=True or False).",
        )
    return values.view("datetime64[ns]")


def _require_one_day(seconds: NDArray[np.float64]) -> None:
    rows = np.flatnonzero(~np.isnan(seconds))
    steps = np.diff(seconds[rows])
    jumps = np.abs(steps) >= _DAY_SECONDS / 2
    if jumps.any() and (steps < 0).any() and 0 <= seconds[rows].min() <= seconds[rows].max() <= _DAY_SECONDS:
        raise BadCell(
            int(rows[1 + jumps.argmax()]),
            "so the clock may have passed midnight. Put the date in each cell, as in 2024-01-31 23:50, or write "
            "elapsed times with a unit, as in 1.5 h.",
        )


def read_durations(texts: Sequence[str | None], unit: str | None) -> NDArray[np.float64]:
    """Return seconds. 12:30 is hours and minutes, unless the column's unit, or a fraction, says minutes."""
    seconds, clock = np.full(len(texts), np.nan), True
    spans = {row: match.groupdict() for row, text in enumerate(texts) if text and (match := _SPAN.fullmatch(text))}
    pairs = [fields for fields in spans.values() if not fields["second"]]
    in_hours = (unit or "").lower().startswith("h")
    in_minutes = (unit or "").lower().startswith("m") or any(fields["fraction"] for fields in pairs)
    for row, text in enumerate(texts):
        if text is None:
            continue
        if amount := _AMOUNT.fullmatch(text):
            seconds[row], clock = float(amount["amount"]) * _SECONDS_IN[amount["unit"]], False
            continue
        if row not in spans or (whole := _clock_seconds(fields := spans[row])) is None:
            raise BadCell(row, "which cannot be read as a time. Write hours, minutes and seconds, as in 01:02:03.5.")
        if not fields["second"] and in_minutes and not fields["half"]:
            whole, clock = whole // 60, False
        elif not fields["second"] and not in_hours and whole > _DAY_SECONDS:
            raise BadCell(row, "which may be hours or minutes. End the header with [h:mm] or [mm:ss].")
        value = whole + float(f"0.{fields['fraction'] or 0}")
        seconds[row] = (-value if fields["sign"] == "-" else value) + _DAY_SECONDS * int(fields["days"] or 0)
        clock = clock and not fields["days"]
    if clock:
        _require_one_day(seconds)
    return seconds
