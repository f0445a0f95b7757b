"""Prior distributions of scalar unknowns."""

from torchkoh.priors.base import Prior
from torchkoh.priors.families import FAMILIES
from torchkoh.priors.foreign import as_prior, as_prior_or_number

__all__ = ["FAMILIES", "Prior", "as_prior", "as_prior_or_number"]
