"""A progress bar in a terminal or a notebook, and an occasional plain line in a log."""

import math
import sys
import time

from tqdm import tqdm

from torchkoh.inference.session import Update

_SECONDS_BETWEEN_LINES = 10.0
_SHOWN = {"temperature": ".2g", "efficiency": ".2f", "ess": ".0f", "r_hat": ".3f", "elbo": ".2f"}


class Progress:
    """Shows updates on standard error."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None
        self._started = time.monotonic()
        interactive = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._shown, self._gap = (-math.inf, 0.1) if interactive else (self._started, _SECONDS_BETWEEN_LINES)
        if interactive:
            self._bar = tqdm(
                total=100, desc="starting", bar_format="{desc:11} {percentage:3.0f}%|{bar:25}| {elapsed}{postfix}"
            )

    def __call__(self, update: Update) -> None:
        now = time.monotonic()
        if now - self._shown < self._gap and not (update.done == 1 and self._bar is not None):
            return
        self._shown = now
        figures = [f"{name} {update.figures[name]:{style}}" for name, style in _SHOWN.items() if name in update.figures]
        if self._bar is None:
            done = [] if update.done is None else [f"{update.done:.0%}"]
            print(
                f"torchkoh: {now - self._started:.0f} s,",
                ", ".join([update.stage, *done, *figures]),
                file=sys.stderr,
                flush=True,
            )
            return
        self._bar.n = round(100 * (update.done or 0))
        self._bar.set_description_str(update.stage, refresh=False)
        self._bar.set_postfix_str(", ".join(figures))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
