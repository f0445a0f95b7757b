"""The front door: a model and its measurements, ready to be calibrated."""

import math
import os
import secrets
import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from torch import Tensor

from torchkoh.analysis.questions import prior_table
from torchkoh.analysis.surrogate_checks import surrogate_faults
from torchkoh.devices import choose_device, is_automatic
from torchkoh.errors import (
    InputError,
    require_choice,
    require_count,
    require_flag,
    require_positive,
    require_seed,
    warn,
)
from torchkoh.files import as_path
from torchkoh.findings import caution
from torchkoh.gp.settings import Discrepancy, Surrogate
from torchkoh.inference.fit import Fit
from torchkoh.inference.running import choose_sampler, run_sampler, run_settings
from torchkoh.inference.session import Sampler, Session, Update
from torchkoh.model.definition import Model
from torchkoh.parameters.prior import Prior
from torchkoh.posterior.building import build_problem
from torchkoh.posterior.density import Density
from torchkoh.posterior.device_choice import on_suitable_device
from torchkoh.posterior.posterior import Posterior
from torchkoh.reporting.progress import Progress
from torchkoh.result import Result
from torchkoh.simulators.statement import Fitted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Records:
    """What a run keeps in its directory: checkpoints, the result and a log. The stack closes them."""

    def __init__(
        self, stack: ExitStack, path: Path, posterior: Posterior, settings: Mapping[str, Any], overwrite: bool
    ) -> None:
        from torchkoh.storage.directory import RunDirectory

        self._stack, self._settings = stack, settings
        self.store = stack.enter_context(closing(RunDirectory(path, posterior, settings, overwrite=overwrite)))

    def finished(self, announce: bool) -> Fit | None:
        """The stored result, if the run has already ended."""
        if (fit := self.store.finished()) is not None and announce:
            print(f"torchkoh: {self.store.path} already holds this run's result, which is returned.", file=sys.stderr)
        return fit

    def start_log(self, max_seconds: float | None) -> Callable[[Update], None]:
        """Open the log for TensorBoard, and return it as an observer of the run."""
        from torchkoh.reporting.tensorboard import TensorBoardLog

        settings = {
            "method": self._settings["method"],
            "ess": self._settings["ess"],
            "seed": self.store.seed,
            "max_seconds": max_seconds,
        }
        self._log = self._stack.enter_context(closing(TensorBoardLog(self.store.path, self.store.posterior, settings)))
        return self._log

    def finish(self, fit: Fit) -> None:
        """Store the fit and log it. What is and is not kept is added to its warnings."""
        for finish in (self.store.finish, self._log.finish):
            fit.findings += [caution("storage", text) for text in finish(fit)]


class Calibration:
    """The Kennedy-O'Hagan calibration of a model against measurements.

    A table is a path, a DataFrame, a mapping of columns or a 2-D array. Columns match by name; without names their
    order is inputs, parameters, outputs. An empty output cell means "not measured".

    Args:
        model: What is calibrated.
        experiments: The table of measurements, or a list of them, each of which is a group.
        group: The column whose labels tell specimens or experiments apart. The function is written for one of them.
        transform: "log", or a mapping by output, for noise, surrogate and discrepancy that act on the logarithm.
        origin: Dates and times become seconds since the earliest of "all" rows, or of each row's own "group".
        simulations: A table of the model's runs, how many to make by Latin hypercube, or an `Emulator`. It implies a
            surrogate.
        surrogate: True or a `Surrogate`, to replace the model by a Gaussian process fitted to its runs.
        discrepancy: True or a `Discrepancy`, to infer the model's bias as well.
        noise: The sd of a measurement. None infers one for each output; a number is known; a prior is inferred and
            shared by the outputs; a string names a column of known sds; a mapping gives any of these by output.
        standardize: Whether to centre and scale inside, so that units do not matter. False is the paper's model
            to the letter: raw distances and a zero mean.
        device: Where to compute. "auto" is the CPU, but for the run of a large problem in batches if there is a GPU.

    Raises:
        InputError: If anything stated cannot be used.
    """

    def __init__(
        self,
        model: Model,
        experiments: Any,
        *,
        simulations: Any = None,
        surrogate: bool | Surrogate | None = None,
        discrepancy: bool | Discrepancy = False,
        noise: Any = None,
        standardize: bool = True,
        device: Any = "auto",
        group: str | None = None,
        transform: Any = None,
        origin: str = "all",
    ) -> None:
        chosen, self._automatic = choose_device(device), is_automatic(device)
        prepared = None
        if isinstance(simulations, Fitted):
            model, simulations, surrogate, prepared = simulations._reused(model, surrogate, standardize)
        problem, notes = build_problem(
            model, experiments, simulations, surrogate, discrepancy, noise, standardize, group, transform, origin
        )
        # An emulator was fitted to the outputs as they are.
        self._posterior = Posterior(problem, chosen, None if problem.observation.logged else prepared)
        self._notes = [*notes, *self._posterior.simulator.findings]
        self._observers: list[Callable[[Update], None]] = []
        warn(self._notes)

    def __repr__(self) -> str:
        fit = f", {self.surrogate_fit} surrogate" if self.surrogate_fit else ""
        return f"<Calibration of type {self.type}{fit}, inferring {', '.join(self.names)}>"

    @property
    def model(self) -> Model:
        return self._posterior.problem.model

    @property
    def type(self) -> str:
        """ "A": the model alone; "B": with a surrogate; "C": with a discrepancy; "D": with both."""
        return self._posterior.problem.type

    @property
    def names(self) -> list[str]:
        """What is inferred."""
        return list(self._posterior.space.names)

    @property
    def priors(self) -> dict[str, Prior]:
        """The prior of everything that is inferred, defaults included."""
        return dict(self._posterior.space.priors)

    @property
    def surrogate_fit(self) -> str | None:
        """How the surrogate is fitted, "joint" or "modular"; None if there is none."""
        return self._posterior.simulator.prepared.fit

    def log_likelihood(self, values: Mapping[str, Any]) -> Tensor:
        """The differentiable log likelihood, with its Gaussian constant; minus infinity where it fails.

        Args:
            values: A scalar or a batch for every name in `names`, in the user's units.
        """
        stacked, shape = self._posterior.space.stack(values)
        return self._posterior.log_likelihood(stacked).reshape(shape)

    def log_posterior(self, values: Mapping[str, Any]) -> Tensor:
        """The log likelihood plus the log prior, in the user's units and without a Jacobian."""
        stacked, shape = self._posterior.space.stack(values)
        total = self._posterior.space.log_prior(stacked) + self._posterior.log_likelihood(stacked)
        return total.nan_to_num(-math.inf, math.inf, -math.inf).reshape(shape)

    def density(self) -> Density:
        """The posterior as a batched numpy function in unbounded coordinates, for samplers and optimisers."""
        return Density(self._posterior)

    def pyro_model(self) -> Callable[[], Any]:
        """The calibration as a Pyro model with a site for each of `names`, for your own SVI or MCMC."""
        from torchkoh.posterior.pyro_model import PyroModel

        return PyroModel(self._posterior)

    def prior_predict(self, inputs: Any = None, component: str = "process", *, draws: int = 2000) -> pd.DataFrame:
        """What the priors alone expect, as a table like that of `Result.predict`.

        Nothing is sampled from the posterior.
        """
        table, notes = prior_table(self._posterior, inputs, component, require_count("draws", draws))
        warn(notes)
        return table

    def figure(self, name: str = "prior_predictive") -> "Figure":
        """Draw what the priors expect beside the measurements. It is the only figure that needs no run."""
        from torchkoh.reporting.plots import plot_prior_predictive

        require_choice("Before a run, the figure's name", name, ["prior_predictive"])
        return plot_prior_predictive(self._posterior)

    def run(
        self,
        method: str | Sampler = "auto",
        *,
        ess: int = 2000,
        seed: int | None = None,
        directory: str | os.PathLike[str] | None = None,
        progress: bool = True,
        max_seconds: float | None = None,
        overwrite: bool = False,
    ) -> Result:
        """Sample until the smallest bulk ESS reaches `ess` and the diagnostics pass, or a finite budget ends.

        Ctrl-C and `max_seconds` end the run early and keep its draws.

        Args:
            method: The engine.
            ess: The effective number of independent draws wanted of every unknown.
            seed: Repeats a run exactly. Without one, a new seed is drawn and kept in the result.
            directory: Where to keep checkpoints, the result and a log for TensorBoard. Running again with it resumes
                a run that was cut off, or returns the finished result. Without one, nothing is written.
            progress: Whether to show progress on standard error.
            max_seconds: A limit on the time spent sampling.
            overwrite: Whether to start afresh in a directory that holds another run or a finished one.
        """
        sampler, ess = choose_sampler(method), require_count("ess", ess)
        seed = None if seed is None else require_seed("seed", seed)
        limit = None if max_seconds is None else require_positive("max_seconds", max_seconds)
        if not self.names:
            raise InputError("Every unknown is fixed, so there is nothing to infer. Give a parameter a prior.")
        require_flag("progress", progress)
        require_flag("overwrite", overwrite)
        said = {note.text for note in self._notes}
        with ExitStack() as stack:
            observers: list[Callable[[Update], None]] = []
            posterior, reason, records = self._posterior, "it was asked for", None
            if self._automatic:
                posterior, reason = on_suitable_device(posterior, batched=sampler._batched)
            if directory is not None:
                settings = run_settings(sampler, ess, seed)
                records = _Records(stack, as_path("directory", directory), posterior, settings, overwrite)
                if (fit := records.finished(progress)) is not None:
                    warn(finding for finding in fit.findings if finding.text not in said)
                    return Result(fit)
                posterior, seed, observers = records.store.posterior, records.store.seed, [records.start_log(limit)]
            observers += self._observers
            if progress:
                print(f"torchkoh: computing on {posterior.device}, because {reason}.", file=sys.stderr)
                observers.append(stack.enter_context(closing(Progress())))
            session = Session(posterior, ess, secrets.randbits(32) if seed is None else seed, limit, observers)
            if records is not None:
                records.store.attach(session)
            fit = run_sampler(session, sampler)
            fit.settings |= {"device": str(posterior.device), "device_reason": reason}
            if self.surrogate_fit and not fit.settings["stopped"]:
                fit.findings += surrogate_faults(fit)
            fit.findings += self._notes
            if records is not None:
                records.finish(fit)
        warn(finding for finding in fit.findings if finding.text not in said)
        return Result(fit)
