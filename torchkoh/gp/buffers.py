"""Memory that one batch of evaluations hands on to the next.

glibc returns a batch's large temporaries to the system, and mapping them again costs up to a fifth of the time.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

_LEAST_NUMBERS = 2**15
_LENT: ContextVar[Iterator[list[Tensor]] | None] = ContextVar("buffers", default=None)


@contextmanager
def lending(buffers: list[list[Tensor]] | None) -> Iterator[None]:
    """Let `buffer` use and add to this list. Nothing made inside may need a gradient, or outlive the next loan."""
    token = _LENT.set(None if buffers is None else _each(buffers))
    try:
        yield
    finally:
        _LENT.reset(token)


def _each(buffers: list[list[Tensor]]) -> Iterator[list[Tensor]]:
    yield from buffers
    while True:
        buffers.append([])
        yield buffers[-1]


def buffer(like: Tensor, *shape: int) -> Tensor | None:
    """An `out=` argument of this shape, by default that of `like`. None lets torch allocate."""
    size = math.prod(shape := shape or like.shape)
    if size < _LEAST_NUMBERS or not like.is_cpu or (lent := _LENT.get()) is None:
        return None
    if not (held := next(lent)) or len(held[0]) < size:
        held[:] = [like.new_empty(size)]
    return held[0][:size].view(shape)
