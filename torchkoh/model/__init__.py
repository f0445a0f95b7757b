"""The user's model: what it is, and how to call it."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchkoh.model.definition import Model

__all__ = ["Model"]


def __getattr__(name: str) -> Any:
    """Import `Model` on demand, so that a worker can load this package without torch."""
    if name != "Model":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from torchkoh.model.definition import Model

    return Model
