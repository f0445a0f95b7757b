"""The report as text and as one self-contained page."""

import base64
import io
import textwrap
from functools import cache
from typing import Any

from torchkoh.analysis.verdict import judge
from torchkoh.inference.fit import Fit
from torchkoh.reporting.contents import Section, record_sections, result_sections, summary_section, title


def _aligned(section: Section) -> list[str]:
    rows = [section.header, *section.rows] if section.header else section.rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    align = [str.ljust, *[str.rjust if section.header else str.ljust] * (len(widths) - 1)]
    return [
        "  ".join(pad(cell, width) for pad, cell, width in zip(align, row, widths, strict=True)).rstrip()
        for row in rows
    ]


def brief_text(fit: Fit) -> str:
    return "\n".join([title(fit), *_aligned(summary_section(fit)), str(judge(fit))])


def text_report(fit: Fit) -> str:
    lines = [title(fit), "", str(judge(fit))]
    for section in (*result_sections(fit), *record_sections(fit)):
        lines += [
            "",
            section.title,
            "-" * len(section.title),
            *textwrap.wrap(section.explanation, 110),
            *_aligned(section),
        ]
    return "\n".join(lines) + "\n"


@cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("torchkoh.reporting")
    return jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)


def brief_html(fit: Fit) -> str:
    return (
        _templates()
        .get_template("brief.html")
        .render(title=title(fit), verdict=judge(fit), summary=summary_section(fit))
    )


def html_report(fit: Fit) -> str:
    from torchkoh.reporting import plots

    figures = []
    for name in plots.reported(fit):
        figure = plots.draw(fit, name)
        figure.savefig(image := io.BytesIO(), format="png", dpi=120)
        encoded, width = base64.b64encode(image.getvalue()).decode(), round(90 * figure.get_figwidth())
        figures.append({"name": name, "caption": plots.CAPTIONS[name], "image": encoded, "width": width})
    parts = {"results": result_sections(fit), "figures": figures, "records": record_sections(fit)}
    return _templates().get_template("report.html").render(title=title(fit), verdict=judge(fit), **parts)
