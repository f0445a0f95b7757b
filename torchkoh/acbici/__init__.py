"""ACBICI's names on top of torchkoh, so that its scripts run after `from torchkoh.acbici import *`."""

import numpy as np

from torchkoh.acbici.calibrators import KOHCalibrator, classicalCalibrator, discrepancyCalibrator, expensiveCalibrator
from torchkoh.acbici.model import ACBICImodel, to_column_vector
from torchkoh.acbici.priors import Cauchy, Gamma, HalfCauchy, HalfNormal, Normal, Uniform, Weibull

__all__ = [
    "ACBICImodel",
    "Cauchy",
    "Gamma",
    "HalfCauchy",
    "HalfNormal",
    "KOHCalibrator",
    "Normal",
    "Uniform",
    "Weibull",
    "classicalCalibrator",
    "discrepancyCalibrator",
    "expensiveCalibrator",
    "np",
    "to_column_vector",
]
