"""Advice for users of the page names fields that it has."""

import re
from pathlib import Path

from torchkoh.app import wording
from torchkoh.app.gui import launch
from torchkoh.remedies import PHRASES, REMEDIES


def test_remedies_quote_labels_that_the_page_has():
    source = "".join(path.read_text(encoding="utf-8") for path in Path(launch.__file__).parent.glob("*.py"))
    texts = [*(own.page for own in (*REMEDIES.values(), *PHRASES)), *wording._PAGE_PATTERNS.values()]
    quoted = re.findall("“(.*?)”", " ".join(texts))
    assert quoted
    assert [label for label in quoted if f'"{label}' not in source] == []
