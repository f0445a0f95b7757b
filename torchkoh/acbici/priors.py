"""ACBICI's seven priors, with its keywords."""

import math

from scipy import stats

from torchkoh.errors import require_finite, require_positive
from torchkoh.parameters import families
from torchkoh.parameters.foreign import SciPyPrior
from torchkoh.parameters.prior import Prior


def Uniform(*, a: float, b: float) -> Prior:
    """Every value between `a` and `b` is equally likely."""
    return families.Uniform(a, b)


def Normal(*, mu: float, sigma: float) -> Prior:
    """The Gaussian with mean `mu` and sd `sigma`."""
    return families.Normal(mu, sigma)


def Cauchy(*, mu: float, sigma: float) -> Prior:
    """The Cauchy distribution with median `mu` and scale `sigma`."""
    return families.Cauchy(mu, sigma)


def Gamma(*, alpha: float, beta: float) -> Prior:
    """The gamma distribution with shape `alpha` and rate `beta`."""
    return families.Gamma(alpha, beta)


def Weibull(*, l: float, k: float) -> Prior:  # noqa: E741
    """The Weibull distribution with scale `l` and shape `k`."""
    return families.Weibull(l, k)


def HalfNormal(*, mu: float, sigma: float) -> Prior:
    """The half of `Normal(mu, sigma)` above `mu`."""
    require_positive("The sigma of a HalfNormal prior", sigma)
    if require_finite("The mu of a HalfNormal prior", mu) == 0:
        return families.HalfNormal(sigma)
    return families.TruncatedNormal(mu, sigma, mu, math.inf)


def HalfCauchy(*, mu: float, sigma: float) -> Prior:
    """The half of `Cauchy(mu, sigma)` above `mu`."""
    require_positive("The sigma of a HalfCauchy prior", sigma)
    if require_finite("The mu of a HalfCauchy prior", mu) == 0:
        return families.HalfCauchy(sigma)
    return SciPyPrior(stats.halfcauchy(mu, sigma))
