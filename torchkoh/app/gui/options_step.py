"""The step that chooses the discrepancy, the noise, the surrogate and the engine."""

from collections.abc import Callable
from functools import partial

from nicegui import ui

from torchkoh.app.gui import widgets
from torchkoh.app.gui.form import Form
from torchkoh.app.gui.widgets import Messages
from torchkoh.app.gui.workspace import Workspace

_METHODS = {"auto": "Automatic", "nuts": "NUTS", "emcee": "emcee", "vbmc": "VBMC (approximate)"}
_DEVICES = {"auto": "Automatic", "cpu": "The processor (CPU)", "cuda": "The graphics card (CUDA)"}


def _draw_noise(form: Form, output: str, messages: Messages) -> None:
    entry, key, shown = form.noise(output), f"noise.sd.{output}", {"choice": form.noise_choice(output)}
    choices = {"estimate": "Estimate it from the data", "known": "I know it"}
    choices |= {f"column:{name}": f"It is in the column {name}" for name in form.measurements.names("error")}

    def chosen() -> None:
        entry.choice = shown["choice"]
        known.set_visibility(entry.choice == "known")
        known.set_label(entry.sd_label(output))
        messages.clear(key)

    with ui.row().classes("items-center"):
        widgets.menu(f"Error of {output}", choices, shown, "choice", chosen).classes("w-72")
        known = widgets.text_field(entry.sd_label(output), entry, "typed", partial(messages.clear, key))
        known.set_visibility(shown["choice"] == "known")
        widgets.switch("Use the logarithm", entry, "logged", chosen)
        messages.place(key)


def _draw_kind_of_noise(form: Form, messages: Messages) -> None:
    widgets.hint("Use the logarithm of an output that is positive, and whose error grows with its size.")
    messages.place("transform")
    widgets.switch("Allow for outliers (heavy tails)", form, "outliers")
    if along := form.ordered_inputs:
        with ui.row().classes("items-center"):
            label = "The error drifts: neighbouring measurements err alike"
            widgets.switch(label, form, "drifts", lambda: menu.set_visibility(form.drifts))
            form.drift_input = form.among_ordered(form.drift_input)
            menu = widgets.menu("Along", dict(zip(along, along, strict=True)), form, "drift_input").classes("w-40")
            menu.set_visibility(form.drifts)


def _draw_discrepancy(form: Form, messages: Messages) -> None:
    choices = {
        False: "The model is right, once its parameters are",
        True: "The model may be off: also estimate by how much (the discrepancy)",
    }
    widgets.choice(choices, form, "discrepancy", lambda: envelope.set_visibility(form.discrepancy))
    with ui.column().classes("w-full gap-1") as envelope:
        for name in form.ordered_inputs[:1]:
            label = "The model is right where this formula is zero (optional)"
            widgets.text_field(label, form, "envelope", partial(messages.clear, "discrepancy")).classes("w-full")
            widgets.hint(
                f"Write {name}^2 if the model is right near {name} = 0 and gets worse from there, or max({name} - "
                "5, 0) "
                f"if it is right up to {name} = 5. This can make the estimates much sharper, so state only what "
                "you know."
            )
    envelope.set_visibility(form.discrepancy)
    messages.place("discrepancy")


def _draw_surrogate(form: Form, messages: Messages) -> None:
    if form.source == "runs":
        widgets.hint("Your model is given by its runs, so a surrogate is always used.")
        return
    choices = {"none": "No: use the model itself", "made": "Yes: run it a few times, and learn a surrogate"}
    if form.runs.frame is not None or form.surrogate == "uploaded":
        choices["uploaded"] = "Yes: learn a surrogate from the runs that I uploaded"
    widgets.choice(choices, form, "surrogate", lambda: count.set_visibility(form.surrogate == "made"))
    count = widgets.text_field("Number of runs", form, "run_count", partial(messages.clear, "simulations"))
    count.props("placeholder=Automatic").set_visibility(form.surrogate == "made")
    messages.place("simulations")


def draw_options(workspace: Workspace, messages: Messages, _: Callable[[], None]) -> None:
    form = workspace.form
    widgets.hint("The defaults suit a first try. The verdict will say if one of them should change.")
    with widgets.card("Could the model itself be wrong?"):
        _draw_discrepancy(form, messages)
    with widgets.card("How large is the error of a measurement?", "This is the noise, as a standard deviation (sd)."):
        for output in form.outputs:
            _draw_noise(form, output, messages)
        _draw_kind_of_noise(form, messages)
        messages.place("noise")
    with widgets.card("Is the model slow?", "A surrogate is a fast stand-in, learned from some runs of the model."):
        _draw_surrogate(form, messages)
        messages.place("surrogate")
    with widgets.card("Sampling", "More draws give steadier numbers and take longer. The same seed repeats a result."):
        with ui.row():
            widgets.menu("Method", _METHODS, form, "method").classes("w-56")
            for label, name in (("Effective draws", "ess"), ("Seed", "seed")):
                with ui.column().classes("gap-1 w-56"):
                    widgets.text_field(label, form, name, partial(messages.clear, f"run.{name}")).classes("w-full")
                    messages.place(f"run.{name}")
        widgets.menu("Compute on", _DEVICES, form, "device", partial(messages.clear, "device")).classes("w-56")
        messages.place("device")
        messages.place("run")
