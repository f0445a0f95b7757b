"""The pieces from which every step is built. Text from a user is only ever a label or a value, never markup."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from nicegui import ui

from torchkoh.app.keys import StudyError
from torchkoh.app.wording import for_page

COLOUR = "#1f5f99"
_SERIES_COLOURS = [COLOUR, "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"]


class Messages:
    """A place for a fault beside each field, found by the study's key."""

    def __init__(self) -> None:
        self._labels: dict[str, ui.label] = {}

    def place(self, key: str) -> None:
        label = ui.label().classes("text-red-700 break-words max-w-full").props("role=alert")
        label.props["data-key"] = key
        self._labels[key] = label
        self.clear(key)

    def clear(self, key: str | None = None) -> None:
        for label in self._labels.values() if key is None else [self._labels[key]]:
            label.set_visibility(False)

    def show(self, error: StudyError, *, scroll: bool = False) -> None:
        """Use the place of the key, or else of the nearest table above it. "" is the step as a whole."""
        key = error.key
        while key and key not in self._labels:
            key = key.rpartition(".")[0]
        label = self._labels[key]
        label.set_text(for_page(error.reason))
        label.set_visibility(True)
        if scroll:
            find = f"document.getElementById('{label.html_id}')"
            ui.run_javascript(f"setTimeout(() => {find}?.scrollIntoView({{block: 'center'}}), 200)")


@contextmanager
def card(title: str, explanation: str = "") -> Iterator[None]:
    with ui.card().props("flat bordered").classes("w-full gap-3 p-5"):
        ui.label(title).classes("text-lg font-medium").props("role=heading aria-level=2")
        if explanation:
            hint(explanation)
        yield


def hint(text: str) -> ui.label:
    return ui.label(text).classes("text-slate-600")


def button(text: str, action: Callable[[], Any], *, main: bool = False) -> ui.button:
    return ui.button(text, on_click=lambda: action()).props(f"no-caps {'unelevated' if main else 'outline'}")


def _store(owner: Any, name: str, then: Callable[[], Any] | None) -> Callable[[Any], Any]:
    def store(event: Any) -> Any:
        (owner if isinstance(owner, dict) else vars(owner))[name] = "" if event.value is None else event.value
        return then() if then else None

    return store


def _stored(owner: Any, name: str) -> Any:
    return owner.get(name, "") if isinstance(owner, dict) else getattr(owner, name)


def text_field(label: str, owner: Any, name: str, then: Callable[[], Any] | None = None) -> ui.input:
    """A field that edits an attribute, or a dict's item, and `then` calls something. So do the next three."""
    field = ui.input(label, value=_stored(owner, name), on_change=_store(owner, name, then))
    return field.props("outlined dense stack-label spellcheck=false")


def menu(
    label: str, options: dict[str, str], owner: Any, name: str, then: Callable[[], Any] | None = None
) -> ui.select:
    field = ui.select(options, label=label, value=_stored(owner, name), on_change=_store(owner, name, then))
    return field.props("outlined dense options-dense stack-label")


def choice(options: dict[Any, str], owner: Any, name: str, then: Callable[[], Any] | None = None) -> ui.radio:
    field = ui.radio(options, value=_stored(owner, name), on_change=_store(owner, name, then))
    return field.props("dense").classes("flex flex-col gap-2")


def switch(label: str, owner: Any, name: str, then: Callable[[], Any] | None = None) -> ui.switch:
    return ui.switch(label, value=bool(_stored(owner, name)), on_change=_store(owner, name, then)).props("dense")


def table(header: list[str], rows: list[list[str]], *, page_size: int | None = None) -> None:
    columns = [{"name": f"c{index}", "field": f"c{index}", "label": label} for index, label in enumerate(header)]
    records = [{"id": place, **{f"c{index}": cell for index, cell in enumerate(row)}} for place, row in enumerate(rows)]
    ui.table(columns=columns, rows=records, pagination=page_size).props("dense flat bordered").classes("w-full")


def chart(series: list[dict[str, Any]], across: str, up: str | None, *, dates: bool = False) -> ui.echart:
    """Series of (x, y) points, where a date is in milliseconds. Without a name, the vertical axis is hidden."""
    axis = {"type": "value", "scale": True, "nameLocation": "middle", "axisLine": {"onZero": False}}
    horizontal = {"name": across, "nameGap": 26, "splitNumber": 4, "axisLabel": {"hideOverlap": True}}
    options = {
        "animation": False,
        "useUTC": True,
        "color": _SERIES_COLOURS,
        "grid": {"left": 55 if up else 20, "right": 20, "top": 10, "bottom": 45},
        "xAxis": {**axis, **horizontal, "type": "time" if dates else "value"},
        "yAxis": {**axis, "name": up, "nameGap": 38} if up else {"show": False},
        "series": series,
    }
    return ui.echart(options, renderer="svg")
