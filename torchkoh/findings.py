"""A remark about a result, in words for someone with little statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from torchkoh.remedies import PHRASES, REMEDIES, Wordings

Audience = Literal["python", "study", "page"]
Level = Literal["problem", "caution", "note"]


@dataclass(frozen=True)
class Finding:
    """One remark about a result, and how serious it is. Code reads its `code` and `facts`, and never its text.

    Attributes:
        code: The kind of remark.
        level: A "problem" means that the result is not to be trusted; a "caution", that it needs care.
        text: What was found, and what to do about it.
        facts: The names and figures on which it rests.
        wordings: The text for users of the "study" file or the "page", where it differs from that for Python.
    """

    code: str
    level: Level
    text: str
    facts: Mapping[str, Any] = field(default_factory=dict, hash=False)
    wordings: Mapping[str, str] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        return self.text

    def worded_for(self, audience: Audience) -> "Finding":
        return replace(self, text=self.wordings.get(audience) or _reworded(self.text, audience))


def _reworded(text: str, audience: str) -> str:
    for phrase in PHRASES:
        text = text.replace(phrase.python, getattr(phrase, audience))
    return text


def advised(code: str, level: Level, found: str, remedies: Sequence[str] = (), **facts: Any) -> Finding:
    """What was found, followed by some of `REMEDIES` in each audience's words. The facts name them as "remedies"."""
    texts = {
        audience: " ".join(
            [_reworded(found, audience), *(getattr(REMEDIES[name], audience).format(**facts) for name in remedies)]
        )
        for audience in Wordings._fields
    }
    python = texts.pop("python")
    wordings = {audience: text for audience, text in texts.items() if text != python}
    return Finding(code, level, python, facts | ({"remedies": list(remedies)} if remedies else {}), wordings)


def caution(code: str, text: str, remedies: Sequence[str] = (), **facts: Any) -> Finding:
    return advised(code, "caution", text, remedies, **facts)


def not_converged(reasons: Sequence[str]) -> list[Finding]:
    """One problem that gives all the reasons, if there are any."""
    text = f"NOT CONVERGED: do not rely on this result. {' '.join(reasons)}"
    return [advised("not_converged", "problem", text)] if reasons else []
