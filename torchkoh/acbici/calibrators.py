"""ACBICI's four calibrators, which collect a script's statements and hand them to `torchkoh.Calibration`."""

import math
import os
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from torchkoh.acbici import output
from torchkoh.acbici.model import ACBICImodel, as_model
from torchkoh.acbici.sampling import make_runs, plan_run, read_rows
from torchkoh.acbici.unknowns import DISCREPANCY, SIGMA, SURROGATE, Unknown, default_prior, restate
from torchkoh.arrays import Array
from torchkoh.calibration import Calibration
from torchkoh.devices import choose_device
from torchkoh.errors import InputError, require_choice, require_count, require_flag, require_positive, warn
from torchkoh.files import as_path, write_text
from torchkoh.gp.settings import KERNELS, Discrepancy, Surrogate
from torchkoh.parameters.foreign import as_prior
from torchkoh.parameters.prior import Prior
from torchkoh.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Calibrator:
    """What the four types share.

    Args:
        aModel: An instance of a subclass of `ACBICImodel`.
        name: Files are written to the directory NAME.out. By default it is "acbici" and the type's letter.
        kernel: "sqexp" (the default), "matern32", "matern52", "expo" or "ratquad". Several outputs take "matern32".
        device: Where to compute, as in `torchkoh.Calibration`. ACBICI has no such argument.
    """

    _type: ClassVar[str]
    _hyperparameters: ClassVar[tuple[Unknown, ...]]

    def __init__(self, aModel: ACBICImodel, *, name: str = "", kernel: str | None = None, device: Any = "auto") -> None:
        self.model, self._model = aModel, as_model(aModel)
        self.name = os.fspath(as_path("name", f"acbici{self._type}" if name == "" else name))
        self._directory = as_path("name", f"{self.name}.out").absolute()
        self.odirectory = str(self._directory)
        self._kernel = require_choice("kernel", "sqexp" if kernel is None else kernel, KERNELS)
        choose_device(device)
        self._device = device
        self._notes: dict[object, str] = {}
        if len(self._model.outputs) > 1:
            self._kernel = "matern32"
            if kernel not in (None, "matern32"):
                self._notes["kernel"] = (
                    f"With several outputs the kernel is 'matern32', as in ACBICI, and kernel={kernel!r} is ignored. "
                    "To choose one, use torchkoh.Calibration."
                )
        self._experiments: Array | None = None
        self._runs: Array | None = None
        self._stated: dict[Unknown, Prior] = {}
        self._known_sd: float | None = None
        self._result: Result | None = None

    @property
    def result(self) -> Result:
        """The `torchkoh.Result` of the last `calibrate`, for predictions and diagnostics."""
        if self._result is None:
            raise InputError("There is no posterior yet. Call calibrate() first.")
        return self._result

    def storeExperimentalData(self, data: Any) -> None:
        """Take the measurements: a row each, with the inputs and then the outputs."""
        self._experiments = read_rows(data, "experiments", self._model.inputs, self._model.outputs)

    def storeSyntheticData(self, data: Any) -> None:
        """Take the model's runs: a row each, with the inputs, the parameters and then the outputs."""
        leading = [*self._model.inputs, *self._model.parameters]
        self._runs = read_rows(data, "synthetic data", leading, self._model.outputs)
        if not self._has_surrogate:
            self._notes["runs"] = (
                f"Type {self._type} calls the model itself, so the synthetic data are not used. For a surrogate, use "
                "expensiveCalibrator or KOHCalibrator."
            )

    def generateSyntheticData(self, *, npoints: int = 30) -> None:
        """Run the model on a Latin hypercube, keep the runs, and write them to synthetic.dat."""
        runs = make_runs(self._model, self._measured()[0], require_count("The number of runs", npoints, 3))
        self.storeSyntheticData(runs)
        output.write_runs(self._directory / "synthetic.dat", runs)

    def setExperimentalSTDValue(self, val: float) -> None:
        """Take the sd of a measurement as known."""
        self._known_sd = require_positive("The experimental sd", val)
        self._notes.pop(SIGMA, None)

    def setExperimentalSTDPrior(self, prior: Any) -> None:
        """Infer the sd of a measurement, one for all outputs, under this prior."""
        self._state(SIGMA, prior)
        self._known_sd = None

    def replaceHyperparameterPrior(self, *, label: str, prior: Any) -> None:
        r"""Replace a default prior. `label` is as in `getAllLabels`, such as r"$\beta_x$"."""
        by_label = {unknown.label: unknown for unknown in self._hyperparameters}
        self._state(by_label[require_choice(f"A hyperparameter of type {self._type}", label, list(by_label))], prior)

    def getAllLabels(self) -> list[str]:
        """The labels of the columns of samples.npy."""
        return [unknown.label for unknown in self._unknowns]

    def logPosterior(self, PHE: Any) -> float:
        """The log posterior, up to a constant, at one row laid out as in samples.npy."""
        unknowns, row = self._unknowns, np.asarray(PHE, dtype=float)
        if row.shape != (len(unknowns),):
            raise InputError(f"logPosterior needs one value for each of {self.getAllLabels()}, not shape {row.shape}.")
        pairs = list(zip(unknowns, row.tolist(), strict=True))
        if any(value <= 0 for _, value in pairs[len(self._model.parameters) :]):
            return -math.inf
        values = {unknown.name: value ** (1 / unknown.power) for unknown, value in pairs}
        jacobian = math.prod(unknown.power * values[unknown.name] ** (unknown.power - 1) for unknown in unknowns)
        return float(self._calibration(self._priors()).log_posterior(values)) - math.log(jacobian)

    def calibrate(
        self,
        *,
        method: str = "mcmc",
        nsteps: int = 10000,
        burn: float = 0.2,
        thin: int = 1,
        nwalkers: int = 16,
        nsynthetic: int = 30,
        seed: int | None = None,
    ) -> None:
        """Sample the posterior, print the verdict and the summary, and write samples.npy and acbici.log.

        Args:
            method: "mcmc" for torchkoh's default sampler, "emcee" or "vbmc".
            nsteps, burn, thin, nwalkers: samples.npy has nwalkers · nsteps · (1 − burn) / thin rows.
            nsynthetic: How many runs to make for a surrogate that has none yet.
            seed: Repeats a run exactly.
        """
        plan, self._result = plan_run(method, nsteps, burn, thin, nwalkers), None
        self._measured()
        log = self._directory / "acbici.log"
        write_text(log, "The last calibration did not finish. Any samples.npy here is from an earlier one.\n")
        if self._has_surrogate and self._runs is None:
            self.generateSyntheticData(npoints=nsynthetic)
        priors, notes = self._priors(), list(self._notes.values())
        warn(notes)
        self._result = result = self._calibration(priors).run(plan.method, ess=plan.ess, seed=seed)
        draws = output.draws_of(result, list(priors))
        output.write_samples(self._directory / "samples.npy", draws, plan.rows)
        write_text(log, output.log_text(result, priors, draws, plan.rows, notes))
        print(result)

    def plot(
        self,
        *,
        compare: bool = True,
        discrepancy: bool = True,
        prior: bool = True,
        trace: bool = True,
        corner: bool = True,
        pearson: bool = True,
        prerror: bool = True,
        onscreen: bool = False,
        dumpfiles: bool = True,
    ) -> dict[str, "Figure"]:
        """Draw the figures that are not switched off, write them if `dumpfiles`, and show them if `onscreen`."""
        wanted = {"fit": compare, "discrepancy": discrepancy, "priors": prior, "corner": corner}
        wanted |= {"correlations": pearson, "errors": prerror}
        wanted |= dict.fromkeys(("trace", "autocorrelation", "r_hat", "vbmc"), trace)
        for flag in (*wanted.values(), onscreen, dumpfiles):
            require_flag("Each argument of plot", flag)
        unwanted = [name for name, flag in wanted.items() if not flag]
        figures = output.write_figures(self.result, self._directory if dumpfiles else None, unwanted)
        if onscreen:
            output.show(figures)
        return figures

    def printReport(self) -> None:
        """Print the full report, and write it to report.txt."""
        print(self.result.report(self._directory / "report.txt"))

    def identifiabilityAnalysis(self, MCMC: bool = False) -> pd.DataFrame:
        """Print and return `Result.identifiability`, and write it to identifiability.log.

        `MCMC` has no effect: the draws are reweighted where that is reliable, and sampled again where it is not.
        """
        table = self.result.identifiability()
        text = table.to_string(float_format="{:.3g}".format)
        write_text(self._directory / "identifiability.log", f"{text}\n")
        print(text)
        return table

    @property
    def _has_surrogate(self) -> bool:
        return SURROGATE[0] in self._hyperparameters

    @property
    def _unknowns(self) -> list[Unknown]:
        parameters = [Unknown(name, name) for name in self._model.parameters]
        return [*parameters, *self._hyperparameters, *([SIGMA] if self._known_sd is None else [])]

    def _measured(self) -> list[Array]:
        """The inputs and the outputs."""
        if self._experiments is None:
            raise InputError("There are no measurements yet. Call storeExperimentalData(data) first.")
        return np.hsplit(self._experiments, [len(self._model.inputs)])

    def _state(self, unknown: Unknown, stated: Any) -> None:
        prior = as_prior(f"The prior of {unknown.label}", stated)
        if (negative := float(prior.cdf(0.0))) > 0.99:
            raise InputError(f"{unknown.label} is positive, but {prior!r} is all or nearly all below zero. Move it up.")
        self._stated[unknown] = prior
        self._notes.pop(unknown, None)
        if negative > 0.01:
            self._notes[unknown] = (
                f"{unknown.label} is positive, so the {negative:.0%} of {prior!r} below zero is cut off, where ACBICI "
                "would sample it too. Use Gamma, Weibull, HalfNormal or HalfCauchy."
            )

    def _priors(self) -> dict[Unknown, Prior]:
        """The prior of each column of samples.npy."""
        (inputs, outputs), run_parameters = self._measured(), None
        if self._has_surrogate:
            if self._runs is None:
                raise InputError("The surrogate has no runs yet. Call storeSyntheticData or generateSyntheticData.")
            run_parameters = self._runs[:, inputs.shape[1] : -outputs.shape[1]]
        elif self._model.function is None:
            raise InputError(
                f"Type {self._type} calls the model, which has no symbolicModel(self, x, p). Write one, or use "
                "expensiveCalibrator or KOHCalibrator with storeSyntheticData."
            )
        stated = {Unknown(name, name): prior for name, prior in self._model._priors.items()} | self._stated
        return {
            unknown: stated.get(unknown) or default_prior(unknown, inputs, outputs, run_parameters)
            for unknown in self._unknowns
        }

    def _calibration(self, priors: dict[Unknown, Prior]) -> Calibration:
        def settings(group: tuple[Unknown, ...]) -> dict[str, Any]:
            restated = {unknown.name: restate(priors[unknown], unknown.power) for unknown in group}
            return {"kernel": self._kernel, "ard": False, "outputs": "shared", "priors": restated}

        return Calibration(
            self._model,
            self._experiments,
            simulations=self._runs if self._has_surrogate else None,
            surrogate=Surrogate(fit="joint", **settings(SURROGATE)) if self._has_surrogate else None,
            discrepancy=Discrepancy(**settings(DISCREPANCY)) if DISCREPANCY[0] in priors else False,
            noise=restate(priors[SIGMA], 1) if self._known_sd is None else self._known_sd,
            standardize=False,
            device=self._device,
        )


class classicalCalibrator(Calibrator):
    """Type A: the model alone."""

    _type, _hyperparameters = "A", ()


class expensiveCalibrator(Calibrator):
    """Type B: a surrogate stands in for the model."""

    _type, _hyperparameters = "B", SURROGATE


class discrepancyCalibrator(Calibrator):
    """Type C: the model and a discrepancy."""

    _type, _hyperparameters = "C", DISCREPANCY


class KOHCalibrator(Calibrator):
    """Type D: a surrogate and a discrepancy."""

    _type, _hyperparameters = "D", (*SURROGATE, *DISCREPANCY)
