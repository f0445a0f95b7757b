"""The step that states the model."""

from collections.abc import Callable
from functools import partial

from torchkoh.app.gui import widgets
from torchkoh.app.gui.widgets import Messages
from torchkoh.app.gui.workspace import Workspace
from torchkoh.app.keys import StudyError


def draw_model(workspace: Workspace, messages: Messages, redraw: Callable[[], None]) -> None:
    form = workspace.form

    def describe(key: str = "model") -> None:
        messages.clear(key)
        messages.clear("model")
        try:
            parameters = ", ".join(form.parameters())
        except StudyError:
            parameters = "none yet"
        found.set_text(f"Inputs: {', '.join(form.inputs) or 'none'}. Parameters to calibrate: {parameters}.")

    sources = {"formula": "A formula", "runs": "Only by the runs that I uploaded"}
    if form.model_file:
        sources = {"file": f"A function in {form.model_file.path.name}", **sources}
    with widgets.card("How is your model given?", "The model predicts the outputs from the inputs and the parameters."):
        widgets.choice(sources, form, "source", redraw)
        if not form.model_file:
            widgets.hint("For a model in Python, start this page with: torchkoh gui model.py")
    with widgets.card(sources[form.source]):
        if form.source == "formula":
            widgets.hint(
                "Write it as in sqrt(2 * h / g), with + - * / ^, brackets, pi, and functions such as exp, log, sin, "
                "abs, min and max. Every name that is not an input is a parameter."
            )
            for output in form.outputs:
                key = f"model.formula.{output}"
                field = widgets.text_field(f"{output} =", form.formulas, output, partial(describe, key))
                field.classes("w-full font-mono")
                messages.place(key)
        elif form.source == "file" and form.model_file:
            widgets.hint("Every argument that is not an input, and has no default value, is a parameter.")
            functions = {name: f"{name}({', '.join(names)})" for name, names in form.model_file.functions.items()}
            widgets.menu("Function", functions, form, "function", describe).classes("w-full")
        else:
            widgets.hint("A fast stand-in for your model, called a surrogate, is learned from the runs under Data.")
        messages.place("model")
        found = widgets.hint("").classes("font-medium")
    describe()
