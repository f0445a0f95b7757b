"""The step that runs the calibration and shows what came of it."""

import base64
from collections.abc import Callable
from functools import partial
from typing import Any

from nicegui import ui

from torchkoh.app.gui import widgets
from torchkoh.app.gui.entries import fault
from torchkoh.app.gui.job import Job, study_archive
from torchkoh.app.gui.prediction_panel import draw_predictions
from torchkoh.app.gui.workspace import Workspace
from torchkoh.app.keys import StudyError
from torchkoh.app.wording import for_page

_STAGES = {
    "starting": "Starting",
    "simulating": "Running the model, and learning its surrogate",
    "preparing": "Checking the model and the data",
    "optimising": "Looking for the best fit",
    "tempering": "Exploring",
    "fitting": "Exploring",
    "tuning": "Tuning the sampler",
    "reporting": "Drawing the plots",
}
_COLOURS = {
    "good": "bg-green-50 border-green-700",
    "caution": "bg-amber-50 border-amber-600",
    "problem": "bg-red-50 border-red-700",
}
_HEADINGS = {"name": "Unknown", "sd": "Give or take (sd)"}
_MOST_ROWS = 20
_DOWNLOADS = {
    "Download the report": "report.html",
    "Download the result": "result.nc",
    "Download the study": "study.zip",
}


def _failure(job: Job) -> StudyError | None:
    return fault(outcome["key"], outcome["reason"]) if "reason" in (outcome := job.outcome()) else None


def _draw_progress(job: Job, ended: Callable[[], None]) -> None:
    def update() -> None:
        if not job.running:
            timer.cancel()
            ended()
            return
        progress = job.progress()
        done, stage = progress["done"], _STAGES.get(progress["stage"], progress["stage"].capitalize())
        share = "" if done is None else f", {done:.0%}"
        status.set_text(f"{'Stopping. ' if job.stopping else ''}{stage}{share} ({job.seconds:.0f} s)")
        alerts.set_text(" ".join(map(for_page, progress["alerts"])))
        bar.props["indeterminate"] = done is None
        bar.set_value(done or 0)
        stop.set_visibility(not job.stopping)
        kill.set_visibility(job.stopping)

    with widgets.card("Calibrating"):
        status = ui.label("Starting").props("role=status")
        bar = ui.linear_progress(0, show_value=False, size="10px").props("rounded instant-feedback")
        alerts = ui.label().classes("text-amber-800")
        with ui.row().classes("items-center"):
            stop, kill = widgets.button("Stop", job.stop), widgets.button("Do not wait for the results", job.kill)
            kill.set_visibility(False)
            widgets.hint("Stopping shows what has been found so far.")
    timer = ui.timer(0.3, update)


def _draw_result(job: Job, outcome: dict[str, Any]) -> None:
    with ui.column().classes(f"w-full gap-2 p-4 border-l-4 {_COLOURS[outcome['level']]}").props("data-verdict"):
        stopped = "Stopped early. " if outcome["stopped"] else ""
        ui.label(stopped + outcome["headline"]).classes("text-lg font-medium")
        for level, text in outcome["findings"]:
            ui.label(f"{level.capitalize()}: {for_page(text)}")
    estimates = outcome["estimates"]
    with widgets.card(estimates["title"], estimates["explanation"]):
        header = [_HEADINGS.get(name, name.capitalize()) for name in estimates["header"]]
        widgets.table(header, estimates["rows"], page_size=_MOST_ROWS if len(estimates["rows"]) > _MOST_ROWS else None)
        for note in (*estimates["notes"], "Names that begin with noise describe the error of a measurement."):
            widgets.hint(note)
    with (
        widgets.card(
            "Keep it",
            "The report has every table and plot. The result holds the draws, for Python. The study repeats this "
            "calibration: unpack it and type “torchkoh run” in its folder.",
        ),
        ui.row(),
    ):
        for text, name in _DOWNLOADS.items():
            widgets.button(text, partial(ui.download.file, job.folder / name, name), main=name == "report.html")
    draw_predictions(job, outcome)
    with widgets.card("Plots"):
        for name, caption in outcome["figures"].items():
            widgets.hint(caption)
            image = ui.element("img").classes("max-w-full self-center mb-4")
            encoded = base64.b64encode((job.folder / f"{name}.png").read_bytes()).decode()
            image.props.update(src=f"data:image/png;base64,{encoded}", alt=caption)


def draw_run(workspace: Workspace, redraw: Callable[[], None], blame: Callable[[StudyError], None]) -> None:
    """`blame` takes the user to the field at fault."""
    form, job = workspace.form, workspace.job

    def checked(action: Callable[[], object]) -> None:
        try:
            action()
        except StudyError as error:
            blame(error)

    def start() -> None:
        workspace.start()
        redraw()

    def ended() -> None:
        if job is not None and (failure := _failure(job)) and failure.key:
            blame(failure)
        else:
            redraw()

    if job is not None and job.running:
        _draw_progress(job, ended)
        return
    failure = None if job is None else _failure(job)
    with widgets.card(
        "Calibrate",
        f"Estimate {', '.join(form.free_parameters())} from the measurements in {form.measurements.title}.",
    ):
        with ui.row():
            widgets.button("Run again" if job else "Run the calibration", partial(checked, start), main=True)
            if job is None or failure:
                download = partial(checked, lambda: ui.download.content(study_archive(form), "study.zip"))
                widgets.button("Download the study, to run it elsewhere", download)
        if failure:
            ui.label(f"Last time: {for_page(failure.reason)}").classes("text-red-700").props("role=alert")
        elif job is not None and not job.matches(form):
            ui.label("Your entries have changed. What follows is from before that.").classes("text-amber-800")
    if job is not None and not failure:
        _draw_result(job, job.outcome())
