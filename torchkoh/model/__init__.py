"""The user's model: what it is, and how to call it."""

from torchkoh.model.definition import Model

__all__ = ["Model"]
