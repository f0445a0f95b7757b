"""The step that takes the measurements and the runs."""

from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import Any

import numpy as np
from nicegui import events, run, ui

from torchkoh.app.gui import widgets
from torchkoh.app.gui.answers import cell_text
from torchkoh.app.gui.columns import OUTPUT_ROLES, ROLES, Column
from torchkoh.app.gui.entries import fault
from torchkoh.app.gui.form import Form
from torchkoh.app.gui.guard import MOST_UPLOAD_BYTES
from torchkoh.app.gui.uploads import COMMON_CLOCK, Upload
from torchkoh.app.gui.widgets import Messages
from torchkoh.app.gui.workspace import Workspace
from torchkoh.app.study.tables import SECONDS
from torchkoh.arrays import Array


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
_CLOCKS = {**{unit: f"In {unit} from the start" for unit in SECONDS}, COMMON_CLOCK: "As they are, on one clock"}
_SEPARATORS = {"": "Detect", ",": "Comma", ";": "Semicolon", "\t": "Tab", " ": "Spaces"}


def _scatter(rows: Array) -> list[dict[str, Any]]:
    """A series for each specimen, from rows of the place, the value, the side of a limit and the specimen."""
    rows = rows[np.isfinite(rows).all(axis=1)][:: len(rows) // _PLOTTED_ROWS + 1]
    limit = {side: {"symbol": "emptyTriangle", "symbolSize": 9, "symbolRotate": 180 * (side < 0)} for side in (-1, 1)}
    series: dict[float, list[dict[str, Any]]] = {}
    for place, value, side, member in rows.tolist():
        series.setdefault(member, []).append({"value": [place, value], **limit.get(side, {})})
    return [{"type": "scatter", "symbolSize": 7, "data": points} for points in series.values()]


class _TablePanel:
    """The upload of one table, its columns' roles, and a look at it."""

    def __init__(self, form: Form, upload: Upload, messages: Messages) -> None:
        self._form, self._upload, self._messages = form, upload, messages
        several = upload is form.measurements
        with ui.row().classes("items-center"):
            self._pick("Choose files" if several else "Choose a file", several=several, add=False)
            self._adder = self._pick("Add files", several=True, add=True)
            self._status = widgets.hint("")
            self._remover = widgets.button("Remove", self._remove).props("flat", remove="outline")
        messages.place(upload.key)
        self._body = ui.column().classes("w-full")
        self._draw()

    def _pick(self, text: str, *, several: bool, add: bool) -> ui.button:
        picker = ui.upload(multiple=several, auto_upload=True, max_total_size=MOST_UPLOAD_BYTES)
        picker.on_multi_upload(partial(self._receive, picker, add)).classes("hidden-picker").props("batch")
        too_large = fault(self._upload.key, f"That is over {_LIMIT}. Keep only the rows and columns that you need.")
        picker.on_rejected(lambda: self._messages.show(too_large))
        # A browser opens its file dialog only from within the click, so the server cannot be asked first.
        pick = f"() => document.querySelector('#{picker.html_id} input').click()"
        button = ui.button(text, icon="add" if add else "upload").on("click", js_handler=pick)
        return button.props(f"no-caps {'outline' if add else 'unelevated'}")

    async def _receive(self, picker: ui.upload, add: bool, event: events.MultiUploadEventArguments) -> None:
        upload, form = self._upload, self._form
        for index, file in enumerate(event.files):
            upload.store(file.name, await file.read(), add=add or index > 0)
        picker.reset()
        await self._read()
        if upload is form.runs and upload.frame is not None and form.source == "formula" and not form.formulas:
            form.source = "runs"

    async def _read(self) -> None:
        await run.io_bound(self._upload.read, self._form.measurements)
        if not self._body.is_deleted:
            self._draw()

    def _remove(self) -> None:
        self._upload.clear()
        self._draw()

    def _draw(self) -> None:
        upload, frame = self._upload, self._upload.frame
        size = "" if frame is None else f": {len(frame):,} rows"
        self._status.set_text(upload.title + size or f"CSV, text, Excel (xlsx), Parquet, npy or JSON, up to {_LIMIT}.")
        self._messages.clear(upload.key)
        if upload.problem:
            self._messages.show(fault(upload.key, upload.problem))
        self._body.clear()
        for element in (self._body, self._remover):
            element.set_visibility(bool(upload.title))
        self._adder.set_visibility(bool(upload.title) and upload is self._form.measurements)
        with self._body:
            if frame is not None:
                self._draw_columns()
                with ui.element().classes("grid md:grid-cols-2 gap-4 w-full items-start"):
                    rows = [list(map(cell_text, row)) for row in frame.head(_SHOWN_ROWS).itertuples(index=False)]
                    widgets.table([column.header for column in upload.columns], rows, page_size=6)
                    self._plot = ui.column().classes("w-full min-w-0")
                if len(frame) > _SHOWN_ROWS:
                    widgets.hint(f"The table shows the first {_SHOWN_ROWS} rows. All of them are used.")
                self._draw_remarks()
                self._draw_plot()
            if upload.title:
                self._draw_options()

    def _draw_columns(self) -> None:
        upload = self._upload
        self._remarks: list[ui.element] = []
        for index, column in enumerate(upload.columns):
            changed = partial(self._changed, f"{upload.key}.columns.{index}")
            with ui.row().classes("items-center w-full"):
                ui.label(column.header).classes("w-36 font-medium break-words")
                widgets.menu("Role", ROLES[upload.key], column, "role", changed).classes("w-56")
                widgets.text_field("Name in the model", column, "name", changed).classes("w-40")
                self._remarks.append(ui.element().classes("flex-1 min-w-56"))
                self._messages.place(f"{upload.key}.columns.{index}")
        self._messages.place(f"{upload.key}.columns")

    def _changed(self, key: str) -> None:
        self._messages.clear(key)
        self._messages.clear(f"{self._upload.key}.columns")
        self._draw_remarks()
        self._draw_plot()

    def _draw_remarks(self) -> None:
        upload = self._upload

        def count(column: Column, shown: dict[str, str]) -> None:
            column.clock = shown["clock"]
            self._draw_plot()

        for place, column in zip(self._remarks, upload.columns, strict=True):
            with place.clear():
                if column.role == "unused":
                    widgets.hint(column.why_unused).classes("text-sm")
                elif (
                    column.role == "input" and column.kind in ("date", "duration") and upload is self._form.measurements
                ):
                    shown = {"clock": upload.clock(column)}
                    widgets.menu("Count the times", _CLOCKS, shown, "clock", partial(count, column, shown))
                elif column.role == "output" and (limits := np.count_nonzero(upload.numbers(column)[1])):
                    widgets.hint(f"{limits:,} value(s) are limits, and are used as such (triangles).").classes(
                        "text-sm"
                    )

    def _draw_plot(self) -> None:
        upload = self._upload
        candidates = [column for column in upload.having("input") if column.kind != "text"] or upload.having(
            "parameter"
        )
        with self._plot.clear():
            for across in candidates[:1]:
                clock, name = upload.clock(across), across.name
                dates = across.kind == "date" and clock == COMMON_CLOCK
                places = upload.numbers(across)[0] * (1000 if dates else 1)
                if clock != COMMON_CLOCK:
                    places, name = upload.elapsed(across) / SECONDS[clock], f"{name} ({clock})"
                for up in upload.having(*OUTPUT_ROLES)[:3]:
                    series = _scatter(np.column_stack([places, *upload.numbers(up), upload.members()]))
                    widgets.chart(series, name, up.stated_name + ".real" * (up.kind == "complex"), dates=dates)

    def _draw_options(self) -> None:
        options = self._upload.options
        with (
            ui.expansion(
                "Was the file read wrongly, or is it in long form?",
                value=bool(self._upload.problem) or any(options.values()),
            )
            .props("dense")
            .classes("w-full")
        ):
            with ui.row():
                widgets.text_field("Lines to skip", options, "skip").classes("w-28")
                widgets.text_field("Rows to read", options, "rows").classes("w-28")
                widgets.menu("Separator", _SEPARATORS, options, "separator").classes("w-32")
                widgets.menu("Decimal mark", {"": "Detect", ".": "Point", ",": "Comma"}, options, "decimal").classes(
                    "w-32"
                )
                widgets.text_field("Sheet's name", options, "sheet").classes("w-32")
                widgets.text_field("Encoding", options, "encoding").classes("w-28")
            if self._upload is self._form.measurements:
                widgets.switch("Each sheet of the workbook is a specimen", options, "all_sheets")
            widgets.hint("In long form, one column says which quantity was measured, and another holds the value.")
            with ui.row():
                widgets.text_field("Column of quantities", options, "observable").classes("w-48")
                widgets.text_field("Column of values", options, "value").classes("w-48")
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
        "A row for each measurement. Inputs are what you set, such as a height. Outputs are what you measured. "
        "Write a value that was too small to detect as <0.05. If you give several files, each is a specimen.",
    ):
        _TablePanel(workspace.form, workspace.form.measurements, messages)
    with widgets.card(
        "Runs of the model (optional)",
        "If your model is a program that you run elsewhere, give a row for each run: its inputs, parameters and "
        "outputs. Name the inputs and outputs as in the measurements.",
    ):
        _TablePanel(workspace.form, workspace.form.runs, messages)
