"""Bayesian calibration of computer models, after Kennedy and O'Hagan.

Each name is imported when it is first used, so importing the package is instant.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

if _TYPE_CHECKING:
    from torchkoh.calibration import Calibration as Calibration
    from torchkoh.data.reading import read_table as read_table
    from torchkoh.emulator import Emulator as Emulator
    from torchkoh.errors import CalibrationWarning as CalibrationWarning
    from torchkoh.errors import InputError as InputError
    from torchkoh.gp.settings import Discrepancy as Discrepancy
    from torchkoh.gp.settings import Surrogate as Surrogate
    from torchkoh.inference.ensemble import Emcee as Emcee
    from torchkoh.inference.nuts import NUTS as NUTS
    from torchkoh.inference.session import Draws as Draws
    from torchkoh.inference.session import Sampler as Sampler
    from torchkoh.inference.session import Session as Session
    from torchkoh.inference.variational.engine import VBMC as VBMC
    from torchkoh.model.definition import Model as Model
    from torchkoh.ode.definition import ODE as ODE
    from torchkoh.parameters.families import Beta as Beta
    from torchkoh.parameters.families import Cauchy as Cauchy
    from torchkoh.parameters.families import Gamma as Gamma
    from torchkoh.parameters.families import HalfCauchy as HalfCauchy
    from torchkoh.parameters.families import HalfNormal as HalfNormal
    from torchkoh.parameters.families import InverseGamma as InverseGamma
    from torchkoh.parameters.families import LogNormal as LogNormal
    from torchkoh.parameters.families import LogUniform as LogUniform
    from torchkoh.parameters.families import Normal as Normal
    from torchkoh.parameters.families import TruncatedNormal as TruncatedNormal
    from torchkoh.parameters.families import Uniform as Uniform
    from torchkoh.parameters.families import Weibull as Weibull
    from torchkoh.parameters.joint import MultivariateNormal as MultivariateNormal
    from torchkoh.parameters.populations import Hierarchical as Hierarchical
    from torchkoh.parameters.populations import PerGroup as PerGroup
    from torchkoh.posterior.density import Density as Density
    from torchkoh.result import Result as Result
    from torchkoh.runs.command import Command as Command
    from torchkoh.workflows.comparison import compare as compare
    from torchkoh.workflows.planning import propose_runs as propose_runs
    from torchkoh.workflows.planning import rank_experiments as rank_experiments
    from torchkoh.workflows.ranks import Ranks as Ranks
    from torchkoh.workflows.ranks import simulation_based_calibration as simulation_based_calibration
    from torchkoh.workflows.rounds import calibrate_adaptively as calibrate_adaptively
    from torchkoh.workflows.sensitivity import plot_sobol as plot_sobol
    from torchkoh.workflows.sensitivity import sobol as sobol
    from torchkoh.workflows.simulating import design as design
    from torchkoh.workflows.simulating import simulate as simulate
    from torchkoh.workflows.stored import load as load
    from torchkoh.workflows.stored import merge as merge

__version__ = "0.1.0"

_HOMES = {
    "calibration": "Calibration",
    "data.reading": "read_table",
    "emulator": "Emulator",
    "errors": "CalibrationWarning InputError",
    "gp.settings": "Discrepancy Surrogate",
    "inference.ensemble": "Emcee",
    "inference.nuts": "NUTS",
    "inference.session": "Draws Sampler Session",
    "inference.variational.engine": "VBMC",
    "model.definition": "Model",
    "posterior.density": "Density",
    "observations.noise": "Noise",
    "ode.definition": "ODE",
    "parameters.families": "Beta Cauchy Gamma HalfCauchy HalfNormal InverseGamma LogNormal LogUniform Normal "
    "TruncatedNormal Uniform Weibull",
    "parameters.joint": "MultivariateNormal",
    "parameters.populations": "Hierarchical PerGroup",
    "result": "Result",
    "runs.command": "Command",
    "workflows.comparison": "compare",
    "workflows.planning": "propose_runs rank_experiments",
    "workflows.rounds": "calibrate_adaptively",
    "workflows.ranks": "Ranks simulation_based_calibration",
    "workflows.sensitivity": "plot_sobol sobol",
    "workflows.simulating": "design simulate",
    "workflows.stored": "load merge",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = [*sorted(_MODULES)]  # noqa: PLE0604


def __getattr__(name: str) -> _Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'torchkoh' has no attribute {name!r}")
    globals()[name] = value = getattr(_import_module(f"torchkoh.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
