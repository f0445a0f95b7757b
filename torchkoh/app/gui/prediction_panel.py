"""The part of the last step that predicts from the result."""

from functools import partial
from typing import Any

from nicegui import run, ui

from torchkoh.app.gui import widgets
from torchkoh.app.gui.job import Job
from torchkoh.app.wording import for_page

_COMPONENTS = {"process": "The true value", "observation": "A measurement, with its error"}
_MOST_ROWS = 12


def _draw_answer(job: Job, answer: dict[str, Any]) -> None:
    if "reason" in answer:
        ui.label(for_page(answer["reason"])).classes("text-red-700").props("role=alert data-key=predict")
        return
    widgets.table(answer["header"], answer["rows"], page_size=_MOST_ROWS if len(answer["rows"]) > _MOST_ROWS else None)
    for note in answer["notes"]:
        ui.label(for_page(note)).classes("text-amber-800")
    widgets.button("Download the predictions", partial(ui.download.file, job.folder / "predictions.csv"))


def draw_predictions(job: Job, outcome: dict[str, Any]) -> None:
    question = job.question

    async def predict() -> None:
        button.disable()
        with shown.clear():
            widgets.hint("Predicting…").props("role=status")
        answer = await run.io_bound(job.predict)
        if answer and not shown.is_deleted:
            button.enable()
            with shown.clear():
                _draw_answer(job, answer)

    with widgets.card("Predict", "Give one value of each input, or several with commas between them."):
        with ui.row().classes("w-full"):
            for name, example in outcome["examples"].items():
                question["at"].setdefault(name, example)
                unit = f" ({outcome['units'][name]})" if name in outcome["units"] else ""
                widgets.text_field(f"At {name}{unit}", question["at"], name).classes("grow")
        with ui.row().classes("items-center"):
            if labels := outcome["specimens"]:
                specimens = ({"": "A new specimen"} if outcome["new_specimen"] else {}) | {own: own for own in labels}
                question["specimen"] = question["specimen"] or next(iter(specimens))
                widgets.menu("For", specimens, question, "specimen").classes("w-48")
            widgets.menu("What to predict", _COMPONENTS, question, "component").classes("w-64")
            widgets.text_field("A limit (optional)", question, "threshold").classes("w-40")
            button = widgets.button("Predict", predict, main=True)
        shown = ui.column().classes("w-full")
