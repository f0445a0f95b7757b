"""The share of a run that torch spends in factorisations, triangular solves and inverses."""

import time
from contextlib import ExitStack
from unittest.mock import patch

import torch

ROUTINES = (
    (torch.linalg, "cholesky"),
    (torch.linalg, "cholesky_ex"),
    (torch.linalg, "solve_triangular"),
    (torch, "cholesky_solve"),
    (torch, "cholesky_inverse"),
)


def clock():
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def share_of_time(work):
    """Only these routines are timed: a profiler would slow every small call, and so shrink the share."""
    spans = []

    def timed(routine):
        def call(*arguments, **options):
            started = clock()
            value = routine(*arguments, **options)
            spans.append((started, clock()))
            return value

        return call

    with ExitStack() as stack:
        for owner, name in ROUTINES:
            stack.enter_context(patch.object(owner, name, timed(getattr(owner, name))))
        started = clock()
        work()
        seconds = clock() - started
    busy, reached = 0.0, started
    for start, end in sorted(spans):  # Calls from several threads overlap.
        busy += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return busy / seconds
