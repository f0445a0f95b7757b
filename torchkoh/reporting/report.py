"""The report as text and as one self-contained page."""

import base64
import io
import re
import textwrap
from functools import cache
from typing import Any

from torchkoh.analysis.verdict import judge
from torchkoh.inference.fit import Fit
from torchkoh.reporting.contents import chapters, kind_of
from torchkoh.reporting.estimates import estimates_section, summary_section
from torchkoh.reporting.record import study_name
from torchkoh.reporting.tables import Section

_WIDTH = 110
_WORDS = ("unit", "role", "column", "read as", "component", "where")
"""The headings of columns that are aligned to the left."""


def _aligned(section: Section) -> list[str]:
    rows = [section.header, *section.rows] if section.header else section.rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    align = [
        str.rjust if section.header and place and section.header[place] not in _WORDS else str.ljust
        for place in range(len(widths))
    ]
    lines = [
        "  ".join(pad(cell, width) for pad, cell, width in zip(align, row, widths, strict=True)).rstrip()
        for row in rows
    ]
    return lines + [line for note in section.notes for line in textwrap.wrap(note, _WIDTH)]


def brief_text(fit: Fit) -> str:
    return "\n".join([kind_of(fit), *_aligned(summary_section(fit)), str(judge(fit))])


def text_report(fit: Fit) -> str:
    lines = [f"{study_name(fit)} ({kind_of(fit)})", "", str(judge(fit))]
    for section in (estimates_section(fit), *(own for chapter in chapters(fit) for own in chapter.sections)):
        lines += ["", section.title, "-" * len(section.title), *textwrap.wrap(section.explanation, _WIDTH)]
        lines += _aligned(section)
    return "\n".join(lines) + "\n"


@cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("torchkoh.reporting")
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    templates.filters["anchor"] = lambda title: re.sub(r"\W+", "-", title.lower())
    templates.globals["words"] = _WORDS
    return templates


def brief_html(fit: Fit) -> str:
    page = _templates().get_template("brief.html")
    return page.render(title=kind_of(fit), verdict=judge(fit), summary=summary_section(fit))


def html_report(fit: Fit) -> str:
    from torchkoh.reporting import plots

    figures = {}
    for name in plots.reported(fit):
        figure = plots.draw(fit, name)
        figure.savefig(image := io.BytesIO(), format="png", dpi=120)
        figures[name] = {
            "name": name,
            "title": figure.get_suptitle(),
            "caption": plots.CAPTIONS[name],
            "image": base64.b64encode(image.getvalue()).decode(),
            "width": round(90 * figure.get_figwidth()),
        }
    opening = {"name": study_name(fit), "kind": kind_of(fit), "verdict": judge(fit)}
    page = _templates().get_template("report.html")
    return page.render(**opening, estimates=estimates_section(fit), chapters=chapters(fit), figures=figures)
