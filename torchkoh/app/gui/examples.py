"""Filled-in forms to start from. Their data are made up."""

from importlib import resources

from torchkoh.app.gui.form import Form
from torchkoh.app.gui.uploads import Upload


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
