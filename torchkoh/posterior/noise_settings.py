"""What users may choose about the measurement noise, beyond its sd."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from torchkoh.errors import InputError, require_choice, require_finite, require_flag


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise that is not simply Gaussian and independent. Pass it as `Calibration(noise=...)`.

    Args:
        sd: Whatever `noise` itself may be: None, a number, a prior, a column's name, or a mapping of these by output.
        distribution: "student" has heavy tails, so that outliers do little harm; `sd` is then its scale. Type A only.
        degrees: The Student-t's degrees of freedom, above 2. Fewer give heavier tails.
        relative: Whether `sd` is a share of the model's value, so that 0.05 is 5%. Type A only.
        covariance: The known covariance of all the measured values, in place of `sd`. Its order is all rows of the
            first output, then all of the next; values that were not measured may be left out.
    """

    sd: Any = None
    _: KW_ONLY
    distribution: str = "normal"
    degrees: float = 4.0
    relative: bool = False
    covariance: Any = None

    def __post_init__(self) -> None:
        require_choice("Noise's distribution", self.distribution, ("normal", "student"))
        require_flag("Noise's relative", self.relative)
        if require_finite("Noise's degrees", self.degrees) <= 2:
            raise InputError(
                f"Noise's degrees must be above 2, for the noise to have a variance; got {self.degrees!r}."
            )
        if self.distribution == "normal" and self.degrees != Noise.degrees:
            raise InputError("Noise's degrees is only for Student-t noise. Add distribution='student', or remove it.")
        if self.covariance is not None and (self.sd is not None or self.relative or self.distribution != "normal"):
            raise InputError("A known covariance describes Gaussian noise completely. Give it alone, or leave it out.")
