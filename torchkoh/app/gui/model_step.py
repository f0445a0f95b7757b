"""The step that states the model."""

from collections.abc import Callable
from functools import partial

from nicegui import ui

from torchkoh.app.gui import widgets
from torchkoh.app.gui.entries import StateEntry
from torchkoh.app.gui.form import Form
from torchkoh.app.gui.widgets import Messages
from torchkoh.app.gui.workspace import Workspace
from torchkoh.app.keys import StudyError


def _draw_rates(form: Form, messages: Messages, describe: Callable[[str], None], redraw: Callable[[], None]) -> None:
    def change(action: Callable[[], object]) -> None:
        action()
        redraw()

    widgets.hint(
        "A state is a quantity that changes with time, such as a concentration c with the rate -k * c. Its initial "
        "value is a number, or a name such as c0 if it is to be calibrated."
    )
    for index, state in enumerate(form.states):
        changed = partial(describe, key := f"model.rates.{index}")
        with ui.row().classes("w-full items-center no-wrap"):
            widgets.text_field("State", state, "name", changed).classes("w-32 font-mono")
            widgets.text_field("Rate of change", state, "rate", changed).classes("grow font-mono")
            widgets.text_field("Initial value", state, "initial", changed).classes("w-32 font-mono")
            if len(form.states) > 1:
                widgets.button("Remove", partial(change, partial(form.states.pop, index))).props(
                    "flat", remove="outline"
                )
        messages.place(key)
    with ui.row().classes("items-center"):
        widgets.button("Add a state", partial(change, lambda: form.states.append(StateEntry())))
        form.time, times = form.among_ordered(form.time), form.ordered_inputs
        widgets.menu("The time is", dict(zip(times, times, strict=True)), form, "time").classes("w-40")
        widgets.text_field("The initial values hold at", form, "start", partial(describe, "model")).classes("w-48")
    widgets.hint("Say how each output follows from the states. Leave it empty if a state has the output's name.")
    for output in form.outputs:
        key = f"model.observe.{output}"
        widgets.text_field(f"{output} =", form.observed, output, partial(describe, key)).classes("w-full font-mono")
        messages.place(key)


def draw_model(workspace: Workspace, messages: Messages, redraw: Callable[[], None]) -> None:
    form = workspace.form

    def describe(key: str = "model") -> None:
        messages.clear(key)
        messages.clear("model")
        try:
            parameters, idle = ", ".join(form.parameters()), form.idle_inputs()
        except StudyError:
            parameters, idle = "none yet", []
        unused.set_text(f"No formula uses {', '.join(idle)}, so that column has no effect on the model.")
        unused.set_visibility(bool(idle))
        found.set_text(f"Inputs: {', '.join(form.inputs) or 'none'}. Parameters to calibrate: {parameters}.")

    sources = {
        "formula": "A formula",
        "rates": "Rates of change (differential equations)",
        "runs": "Only by the runs that I uploaded",
    }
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
            if form.measurements.has_complex_outputs:
                widgets.hint("Write the imaginary unit as 1j, as in R / (1 + 1j * omega * R * C).")
            for output in form.outputs:
                key = f"model.formula.{output}"
                field = widgets.text_field(f"{output} =", form.formulas, output, partial(describe, key))
                field.classes("w-full font-mono")
                messages.place(key)
        elif form.source == "rates":
            _draw_rates(form, messages, describe, redraw)
        elif form.source == "file" and form.model_file:
            widgets.hint("Every argument that is not an input, and has no default value, is a parameter.")
            functions = {name: f"{name}({', '.join(names)})" for name, names in form.model_file.functions.items()}
            widgets.menu("Function", functions, form, "function", describe).classes("w-full")
        else:
            widgets.hint("A fast stand-in for your model, called a surrogate, is learned from the runs under Data.")
        for note in form.measurements.input_notes() if form.source != "runs" else ():
            widgets.hint(note)
        messages.place("model")
        found, unused = widgets.hint("").classes("font-medium"), widgets.hint("")
    describe()
