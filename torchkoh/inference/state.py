"""The classes from which a sampler's resumable state may be built."""

from typing import TypeVar

Stateful = TypeVar("Stateful", bound=type)
RESUMABLE: dict[str, type] = {}


def resumable(cls: Stateful) -> Stateful:
    """Allow a dataclass in checkpoints. Its fields hold arrays, numbers, text, None, lists, dicts or such classes."""
    RESUMABLE[cls.__name__] = cls
    return cls
