"""The page: its steps, and the way from one to the next."""

from functools import partial

from nicegui import ui

from torchkoh.app.gui import widgets
from torchkoh.app.gui.data_step import draw_data
from torchkoh.app.gui.model_step import draw_model
from torchkoh.app.gui.options_step import draw_options
from torchkoh.app.gui.priors_step import draw_priors
from torchkoh.app.gui.run_step import draw_run
from torchkoh.app.gui.workspace import Workspace
from torchkoh.app.keys import StudyError

_FORMS = {"Data": draw_data, "Model": draw_model, "Priors": draw_priors, "Options": draw_options}
_STEPS = [*_FORMS, "Run"]
_STEP_OF_TABLE = {"": "Run", "experiments": "Data", "model": "Model", "parameters": "Priors", "group": "Data"}
_STYLE = "body { background: #f6f8fa; font-size: 15px } .hidden-picker { display: none !important }"


class Page:
    """Shows one step, drawn afresh from the form. A step opens only if those before it have no fault."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        ui.colors(primary=widgets.COLOUR)
        ui.add_css(_STYLE)
        self._body = ui.column().classes("w-full max-w-4xl mx-auto gap-4")
        self._open(workspace.step)

    def _step_of(self, error: StudyError) -> str:
        table = error.key.partition(".")[0]
        if table == "simulations" and self._workspace.form.uses_uploaded_runs:
            return "Data"
        return _STEP_OF_TABLE.get(table, "Options")

    def _open(self, step: str) -> None:
        job = self._workspace.job
        try:
            self._workspace.form.study()
        except StudyError as error:
            stoppable = step == "Run" and job is not None and job.running
            if _STEPS.index(self._step_of(error)) < _STEPS.index(step) and not stoppable:
                self._blame(error)
                return
        self._draw(step)

    def _blame(self, error: StudyError) -> None:
        self._draw(self._step_of(error))
        with self._body:
            self._messages.show(error, scroll=True)

    def _draw(self, step: str) -> None:
        self._workspace.step, self._messages = step, widgets.Messages()
        place, redraw = _STEPS.index(step), partial(self._open, step)
        self._body.clear()
        with self._body:
            with ui.row().classes("items-baseline"):
                ui.label("torchkoh").classes("text-2xl font-bold text-primary")
                widgets.hint("Fit a model to measurements, and learn how sure you can be.")
            with ui.element("nav").classes("flex w-full gap-2"):
                for index, name in enumerate(_STEPS):
                    widgets.button(f"{index + 1}. {name}", partial(self._open, name), main=name == step).classes("grow")
            self._messages.place("")
            if step == "Run":
                draw_run(self._workspace, redraw, self._blame)
            else:
                _FORMS[step](self._workspace, self._messages, redraw)
            with ui.row().classes("w-full"):
                if place:
                    widgets.button("Back", partial(self._open, _STEPS[place - 1]))
                if step != "Run":
                    widgets.button("Next", partial(self._open, _STEPS[place + 1]), main=True).classes("ml-auto")
