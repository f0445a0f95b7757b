"""The step that sets the priors and draws them."""

from collections.abc import Callable

import numpy as np
from nicegui import ui

from torchkoh.app.gui import widgets
from torchkoh.app.gui.entries import FIXED, PRIORS, PriorEntry, fault
from torchkoh.app.gui.widgets import Messages
from torchkoh.app.gui.workspace import Workspace
from torchkoh.app.keys import StudyError
from torchkoh.app.prior_text import parse_prior
from torchkoh.errors import InputError
from torchkoh.parameters.prior import Prior


def _curve(prior: Prior) -> list[list[float]]:
    with np.errstate(all="ignore"):
        low, high = prior.quantile([0.005, 0.995])
        values = np.linspace(low - (high - low) / 10, high + (high - low) / 10, 300)
    points = np.column_stack([values, prior.log_prob(values).exp().numpy()])
    return points[np.isfinite(points).all(axis=1)].tolist()


class _PriorPanel:
    def __init__(self, name: str, entry: PriorEntry, messages: Messages, *, grouped: bool) -> None:
        self._name, self._key, self._entry, self._messages = name, f"parameters.{name}", entry, messages
        self._grouped = grouped
        with widgets.card(name), ui.element().classes("grid md:grid-cols-2 gap-6 w-full"):
            with ui.column():
                families = {family: description for family, (description, _) in PRIORS.items()}
                widgets.menu("Its value is", families, entry, "family", self._draw_fields).classes("w-full")
                self._fields = ui.row()
                self._variation = ui.column().classes("w-full gap-2")
                messages.place(self._key)
            self._picture = ui.column().classes("gap-0 min-w-0")
        self._draw_fields()

    def _draw_fields(self) -> None:
        self._fields.clear()
        with self._fields:
            for label in self._entry.labels:
                widgets.text_field(label, self._entry.typed, label, self._draw_picture).classes("w-40")
        self._draw_variation()
        self._draw_picture()

    def _draw_variation(self) -> None:
        entry = self._entry
        self._variation.clear()
        if entry.family == FIXED or not self._grouped:
            return
        with self._variation:
            widgets.switch("Differs between specimens", entry, "differs", self._draw_variation)
            if entry.differs:
                choices = {
                    True: "They scatter about a common mean, which has this prior",
                    False: "They are unrelated, and each has this prior",
                }
                widgets.choice(choices, entry, "related")

    def _draw_picture(self) -> None:
        entry = self._entry
        self._picture.clear()
        self._messages.clear(self._key)
        with self._picture:
            if not all(entry.typed.get(label, "").strip() for label in entry.labels):
                widgets.hint("Fill in the numbers to see it drawn.")
                return
            try:
                prior = parse_prior(self._name, entry.stated(self._key))
            except InputError as error:
                self._messages.show(error if isinstance(error, StudyError) else fault(self._key, str(error)))
                return
            if not isinstance(prior, Prior):
                widgets.hint(f"{self._name} stays at {prior:g}, and is not calibrated.")
                return
            series = {"type": "line", "showSymbol": False, "areaStyle": {"opacity": 0.2}, "data": _curve(prior)}
            widgets.chart([series], self._name, None).style("height: 9rem")
            low, high = prior.quantile([0.025, 0.975])
            widgets.hint(f"95% of this prior lies between {low:.4g} and {high:.4g}.").classes("self-center")


def draw_priors(workspace: Workspace, messages: Messages, _: Callable[[], None]) -> None:
    widgets.hint(
        "A prior says what you knew of a parameter before these measurements. If in doubt, give a generous range: "
        "the result can never lie outside it."
    )
    form = workspace.form
    if not form.measurements.grouped:
        widgets.hint(
            "To let a parameter differ between specimens, give a file for each under Data, or give a column the role "
            "“Specimen”."
        )
    for name in form.parameters():
        _PriorPanel(name, form.prior(name), messages, grouped=form.measurements.grouped)
