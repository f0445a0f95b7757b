"""A run's live log for TensorBoard."""

import math
import os
import re
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchkoh.arrays import Array
from torchkoh.errors import InputError, is_number
from torchkoh.inference.fit import Fit
from torchkoh.inference.session import Update
from torchkoh.observations.mixtures import INTERVAL
from torchkoh.posterior.posterior import Posterior
from torchkoh.reporting.events import EventFile
from torchkoh.reporting.unknowns import leading, left_out, stated_priors, with_worst

_REST = 50
"""After writing, the log rests for this many times as long as the writing took."""
_LEAST_GAP, _LONGEST_IDLE_GAP = 0.25, 10.0
_MOST_ROWS = 12
"""Of the updates that a stage made during a rest, this many are written."""
_MOST_POINTS = 2000
_MARKUP = re.compile(r"[\\`*_{}\[\]<>&#!|~]")


def _text(value: object) -> str:
    """Show a value in Markdown as the text that it is."""
    text = f"{value:.6g}" if isinstance(value, float) else " ".join(str(value).split())
    return _MARKUP.sub(lambda match: f"&#{ord(match[0])};", text)


def _table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [header, ["---"] * len(header), *(map(_text, row) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _tag(name: str) -> str:
    return re.sub(r"[^\w.\[\]-]", "_", name)[:100] or "_"


def _distinct_tags(names: Iterable[str]) -> list[str]:
    tags: list[str] = []
    for name in names:
        tag = _tag(name)
        while tag in tags:
            tag += "_"
        tags.append(tag)
    return tags


def _spread(count: int, most: int) -> Array:
    """At most this many places among `count`, with the last among them."""
    return np.linspace(count - 1, 0, min(count, most)).round().astype(int)[::-1]


def _summary(fit: Fit) -> str:
    """The summary without the mode, whose optimisation would call the model."""
    places, names, checks = with_worst(fit), fit.names, fit.diagnostics
    flat = fit.flat[:, places]
    lower, median, upper = np.quantile(flat, [INTERVAL[0], 0.5, INTERVAL[1]], axis=0)
    columns = {
        "name": [names[place] for place in places],
        "mean": flat.mean(0),
        "sd": flat.std(0, ddof=1),
        "median": median,
    }
    columns |= {
        "lower": lower,
        "upper": upper,
        "bulk ESS": checks.ess_bulk[places].round(),
        "tail ESS": checks.ess_tail[places].round(),
    }
    columns["R-hat"] = [f"{value:.3f}" for value in checks.r_hat[places]]
    table = _table(list(columns), zip(*columns.values(), strict=True))
    state = "Converged" if fit.converged else "NOT CONVERGED"
    return f"**{state}**\n\n{table}\n\n{left_out(fit.posterior.space, places)}".rstrip()


class TensorBoardLog:
    """Writes updates to `directory/tensorboard`. If writing fails, it stops and the run goes on.

    Raises:
        InputError: If no file can be made there.
    """

    def __init__(self, directory: Any, posterior: Posterior, settings: Mapping[str, Any]) -> None:
        if not isinstance(directory, str | os.PathLike) or directory == "":
            raise InputError(f"directory must be a path, or None to write nothing, not {directory!r}.")
        try:
            self._path = Path(directory).expanduser() / "tensorboard"
            self._path.mkdir(parents=True, exist_ok=True)
            self._events = EventFile(self._path)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"Cannot write in directory={directory!r}: {error}. Choose another directory.") from error
        names, self._places = posterior.space.names, leading(posterior.space)
        self._tags = [f"posterior/{tag}" for tag in _distinct_tags(names[place] for place in self._places)]
        self._dimension = len(names)
        self._waiting: dict[str, list[tuple[int, float, Mapping[str, float]]]] = {}
        self._with_points: tuple[int, Update] | None = None
        self._error: Exception | None = None
        self._step, self._started, self._due = 0, time.monotonic(), -math.inf
        with self._writing():
            stated = {"type": posterior.problem.type, **settings}
            self._events.text("setup/settings", _table(["setting", "value"], stated.items()), 0)
            self._events.text("setup/priors", _table(["name", "prior"], stated_priors(posterior).items()), 0)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        begun = time.monotonic()
        try:
            yield
            self._events.flush()
        except Exception as error:  # No fault of the log is worth the run.
            self._error = error
        now = time.monotonic()
        idle = min((now - self._started) / 200, _LONGEST_IDLE_GAP)  # Keeps the file of a long run small.
        self._due = now + max(_REST * (now - begun), _LEAST_GAP, idle)

    def __call__(self, update: Update) -> None:
        if self._error is not None:
            return
        self._step += 1
        self._waiting.setdefault(update.stage, []).append((self._step, time.time(), update.figures))
        if update.points is not None:
            self._with_points = self._step, update
        if time.monotonic() >= self._due:
            with self._writing():
                self._write_figures()
                self._write_points()

    def _write_figures(self) -> None:
        waiting, self._waiting = self._waiting, {}
        rows = [(kept[index], stage) for stage, kept in waiting.items() for index in _spread(len(kept), _MOST_ROWS)]
        for (step, when, figures), stage in sorted(rows, key=lambda row: row[0][0]):
            tagged = {
                f"{_tag(stage)}/{_tag(name)}": float(value) for name, value in figures.items() if value is not None
            }
            self._events.scalars(tagged, step, when)

    def _write_points(self) -> None:
        if self._with_points is not None:
            (step, update), self._with_points = self._with_points, None
            points = np.reshape(np.asarray(update.points), (-1, self._dimension))
            if len(points):
                self._histograms(update.density.to_values(points[_spread(len(points), _MOST_POINTS)]), step)

    def _histograms(self, values: Array, step: int) -> None:
        for tag, column in zip(self._tags, values[:, self._places].T, strict=True):
            self._events.histogram(tag, column, step)

    def finish(self, fit: Fit) -> list[str]:
        """Log the result and close the file. Return a warning if the log is incomplete."""
        if self._error is None:
            with self._writing():
                self._write_figures()
                self._write_points()
                self._write_result(fit, self._step + 1)
        self.close()
        if self._error is None:
            return []
        return [
            f"The TensorBoard log in {str(self._path)!r} is incomplete, as writing it failed with {self._error!r}. "
            "The result is not affected. Check the space and the permissions there."
        ]

    def _write_result(self, fit: Fit, step: int) -> None:
        figures = {"ess": fit.diagnostics.ess_bulk.min(), "r_hat": fit.diagnostics.r_hat.max(), **fit.statistics}
        if fit.log_evidence is not None:
            figures["log_evidence"] = fit.log_evidence
        shown = {name: value for name, value in figures.items() if is_number(value) or isinstance(value, str)}
        self._histograms(fit.thinned(_MOST_POINTS), step)
        self._events.text("result/summary", _summary(fit), step)
        self._events.text("result/diagnostics", _table(["figure", "value"], shown.items()), step)
        self._events.text("result/warnings", "\n".join(f"- {_text(note)}" for note in fit.warnings) or "None.", step)

    def close(self) -> None:
        if self._error is None and self._waiting:
            with self._writing():
                self._write_figures()
        with suppress(Exception):  # Everything was flushed, or its failure noted.
            self._events.close()
