"""The device on which a function takes its tensors, which need not be that of the likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchkoh.faults import MixedDevicesError, is_misplacement


@dataclass
class Placement:
    """Keeps to one device until the function refuses it. Any branch may be the first to use a tensor of its own."""

    device: str = "cpu"

    def __call__(self, call: Callable[[str], Any]) -> Any:
        """Make a call that puts the arguments on the device that it is given."""
        try:
            return call(self.device)
        except Exception as error:
            if not is_misplacement(error):
                raise
            first = error
        from torchkoh.devices import gpus  # A function that takes arrays needs no torch.

        for device in [other for other in ("cpu", *map(str, gpus())) if other != self.device]:
            try:
                returned = call(device)
            except Exception as error:
                if not is_misplacement(error):
                    raise
            else:
                self.device = device
                return returned
        raise MixedDevicesError(
            f"The model mixes devices, wherever its arguments are put ({str(first).rstrip('.')}). Keep all its tensors "
            "on one device, make new ones with device=x.device, and call .cpu() on those that go to numpy."
        ) from first
