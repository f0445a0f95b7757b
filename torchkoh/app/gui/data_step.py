"""The step that takes the measurements and the runs."""

from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
from nicegui import events, run, ui

from torchkoh.app.gui import widgets
from torchkoh.app.gui.entries import fault
from torchkoh.app.gui.form import Form
from torchkoh.app.gui.guard import MOST_UPLOAD_BYTES
from torchkoh.app.gui.uploads import Upload
from torchkoh.app.gui.widgets import Messages
from torchkoh.app.gui.workspace import Workspace


def _load(form: Form, upload: Upload, package: str, name: str) -> None:
    upload.store(name, (resources.files(package) / "templates" / name).read_bytes())
    upload.read(form.measurements)


def falling_ball(form: Form) -> None:
    _load(form, form.measurements, "torchkoh.app", "starter_drops.csv")
    form.source, form.formulas["t"] = "formula", "sqrt(2 * h / g)"
    form.prior("g").typed.update(Lowest="7", Highest="12")


def cooling_cup(form: Form) -> None:
    """The runs are of room + (90 - room) exp(-rate minutes). The measurements have rate 0.06, room 21 and sd 0.5."""
    _load(form, form.measurements, "torchkoh.app.gui", "cooling.csv")
    _load(form, form.runs, "torchkoh.app.gui", "cooling_runs.csv")
    form.source = "runs"


EXAMPLES = {"Falling ball (a formula)": falling_ball, "Cooling cup (runs alone)": cooling_cup}


_SHOWN_ROWS, _PLOTTED_ROWS = 200, 2000
_LIMIT = f"{MOST_UPLOAD_BYTES // 1_000_000} MB"
_ROLES = {
    "experiments": {"input": "Input", "output": "Output", "error": "Error (sd) of an output", "unused": "Not used"},
    "simulations": {"input": "Input", "parameter": "Parameter", "output": "Output", "unused": "Not used"},
}
_SEPARATORS = {"": "Detect", ",": "Comma", ";": "Semicolon", "\t": "Tab", " ": "Spaces"}


def _cell(value: Any) -> str:
    return "" if pd.isna(value) else f"{value:.8g}" if isinstance(value, float) else str(value)


class _TablePanel:
    """The upload of one table, its columns' roles, and a look at it."""

    def __init__(self, form: Form, upload: Upload, messages: Messages) -> None:
        self._form, self._upload, self._messages = form, upload, messages
        self._picker = ui.upload(auto_upload=True, max_file_size=MOST_UPLOAD_BYTES, on_upload=self._receive)
        self._picker.classes("hidden-picker").props(f"data-table={upload.key}")
        too_large = fault(upload.key, f"That file is over {_LIMIT}. Keep only the rows and columns that you need.")
        self._picker.on_rejected(lambda: messages.show(too_large))
        with ui.row().classes("items-center"):
            # A browser opens its file dialog only from within the click, so the server cannot be asked first.
            pick = f"() => document.querySelector('#{self._picker.html_id} input').click()"
            ui.button("Choose a file", icon="upload").props("no-caps unelevated").on("click", js_handler=pick)
            self._status = widgets.hint("")
            self._remover = widgets.button("Remove", self._remove).props("flat", remove="outline")
        messages.place(upload.key)
        self._body = ui.column().classes("w-full")
        self._draw()

    async def _receive(self, event: events.UploadEventArguments) -> None:
        upload, form = self._upload, self._form
        upload.store(event.file.name, await event.file.read())
        self._picker.reset()
        await self._read()
        if upload is form.runs and upload.frame is not None and form.source == "formula" and not form.formulas:
            form.source = "runs"

    async def _read(self) -> None:
        await run.io_bound(self._upload.read, self._form.measurements)
        if not self._body.is_deleted:
            self._draw()

    def _remove(self) -> None:
        self._upload.title, self._upload.frame, self._upload.problem = "", None, None
        self._draw()

    def _draw(self) -> None:
        upload, frame = self._upload, self._upload.frame
        size = "" if frame is None else f": {len(frame):,} rows"
        self._status.set_text(upload.title + size or f"CSV, text, Excel (xlsx), npy or JSON, up to {_LIMIT}.")
        self._messages.clear(upload.key)
        if upload.problem:
            self._messages.show(fault(upload.key, upload.problem))
        self._body.clear()
        for element in (self._body, self._remover):
            element.set_visibility(bool(upload.title))
        with self._body:
            if frame is not None:
                self._draw_columns()
                with ui.element().classes("grid md:grid-cols-2 gap-4 w-full items-start"):
                    rows = [list(map(_cell, row)) for row in frame.head(_SHOWN_ROWS).itertuples(index=False)]
                    widgets.table([column.header for column in upload.columns], rows, page_size=6)
                    self._plot = ui.column().classes("w-full min-w-0")
                if len(frame) > _SHOWN_ROWS:
                    widgets.hint(f"The table shows the first {_SHOWN_ROWS} rows. All of them are used.")
                self._draw_plot()
            if upload.title:
                self._draw_options()

    def _draw_columns(self) -> None:
        upload = self._upload
        for index, column in enumerate(upload.columns):
            changed = partial(self._changed, f"{upload.key}.columns.{index}")
            with ui.row().classes("items-center w-full"):
                ui.label(column.header).classes("w-40 font-medium break-words")
                widgets.menu("Role", _ROLES[upload.key], column, "role", changed).classes("w-56")
                widgets.text_field("Name in the model", column, "name", changed)
                self._messages.place(f"{upload.key}.columns.{index}")
        self._messages.place(f"{upload.key}.columns")

    def _changed(self, key: str) -> None:
        self._messages.clear(key)
        self._messages.clear(f"{self._upload.key}.columns")
        self._draw_plot()

    def _draw_plot(self) -> None:
        upload = self._upload
        self._plot.clear()
        with self._plot:
            for across in [*upload.names("input"), *upload.names("parameter")][:1]:
                for up in upload.names("output")[:3]:
                    points = np.column_stack([upload.values(across), upload.values(up)])
                    points = points[np.isfinite(points).all(axis=1)][:: len(points) // _PLOTTED_ROWS + 1]
                    widgets.chart({"type": "scatter", "symbolSize": 7, "data": points.tolist()}, across, up)

    def _draw_options(self) -> None:
        options = self._upload.options
        with (
            ui.expansion("Was the file read wrongly?", value=bool(self._upload.problem) or any(options.values()))
            .props("dense")
            .classes("w-full")
        ):
            with ui.row():
                widgets.text_field("Lines to skip", options, "skip").classes("w-32")
                widgets.menu("Separator", _SEPARATORS, options, "separator").classes("w-32")
                widgets.menu("Decimal mark", {"": "Detect", ".": "Point", ",": "Comma"}, options, "decimal").classes(
                    "w-32"
                )
                widgets.text_field("Sheet's name", options, "sheet").classes("w-32")
                widgets.text_field("Encoding", options, "encoding").classes("w-32")
            widgets.button("Read it again", self._read)


def draw_data(workspace: Workspace, messages: Messages, redraw: Callable[[], None]) -> None:
    async def load(fill: Callable[[Form], None]) -> None:
        form = workspace.form
        if (form.measurements.title or form.runs.title) and not await question:
            return
        workspace.form = Form(form.folder, form.model_file)
        fill(workspace.form)
        redraw()

    with ui.dialog() as question, ui.card():
        ui.label("The example replaces the files and everything that you have entered.")
        with ui.row():
            widgets.button("Load the example", lambda: question.submit(True), main=True)
            widgets.button("Keep my entries", lambda: question.submit(False))
    with ui.row().classes("items-center"):
        widgets.hint("New here? Load an example:")
        for title, fill in EXAMPLES.items():
            widgets.button(title, partial(load, fill))
    with widgets.card(
        "Measurements",
        "A row for each measurement. Inputs are what you set, such as a height. Outputs are what you measured.",
    ):
        _TablePanel(workspace.form, workspace.form.measurements, messages)
    with widgets.card(
        "Runs of the model (optional)",
        "If your model is a program that you run elsewhere, give a row for each run: its inputs, parameters and "
        "outputs. Name the inputs and outputs as in the measurements.",
    ):
        _TablePanel(workspace.form, workspace.form.runs, messages)
