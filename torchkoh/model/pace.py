"""Telling the user, from the first trial calls, that a run would take hours."""

from statistics import median_low

from torchkoh.model.alerts import alert
from torchkoh.model.calling import Caller
from torchkoh.model.spreading import pack, worker_count

EVALUATIONS = 30_000
"""Roughly what a run with the default settings takes."""
LONG_SECONDS = 3600.0
CERTAIN_SECONDS = 10.0
"""A first call that is shorter than this may be importing or compiling, so a second one is awaited."""


class Pace:
    """The times of the trial calls that gave values."""

    def __init__(self) -> None:
        self._alone: list[float] = []
        self._batch: tuple[float, int] | None = None
        self._warned = False

    @property
    def slow(self) -> bool:
        """Whether trial calls are worth saving."""
        return bool(self._alone) and median_low(self._alone) * EVALUATIONS > LONG_SECONDS

    def record(self, caller: Caller, seconds: float, sets: int) -> None:
        if caller.batched:
            self._batch = seconds, sets
        else:
            self._alone.append(seconds)
        if len(self._alone) > 1 or seconds / sets > CERTAIN_SECONDS:
            self._judge(caller)

    def settle(self, caller: Caller) -> None:
        """Judge again, now that it is known whether batches are used."""
        self._batch = self._batch if caller.batched else None
        self._judge(caller)

    def _seconds_per_set(self) -> float:
        alone = median_low(self._alone) if self._alone else None
        if self._batch is None:
            return alone or 0.0
        seconds, sets = self._batch
        # What a batched call costs whatever its size is shared by thousands of sets in a run.
        return seconds / sets if alone is None else min(alone, (seconds - alone) / (sets - 1))

    def _judge(self, caller: Caller) -> None:
        seconds = self._seconds_per_set()
        if self._warned or not caller.model._priors or seconds * EVALUATIONS <= LONG_SECONDS:
            return
        workers = 1 if self._batch else worker_count(caller.model.workers)
        workers = workers if workers > 1 and pack(caller.separate_calls) else 1
        if (total := seconds * EVALUATIONS / workers) > LONG_SECONDS:
            self._warned = True
            alert(
                f"The model takes {seconds:.2g} s for one parameter set, so the {EVALUATIONS:,} or so evaluations of "
                f"a run would take about {total / 3600:,.0f} hour(s) in {workers} process(es). Use a surrogate, as "
                'in Calibration(..., simulations=100), or run(method="vbmc"), which needs a few hundred.'
            )
