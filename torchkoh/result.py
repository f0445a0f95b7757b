"""What a calibration returns."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchkoh.analysis.questions import derived_table, exceedance_table, posterior_as_prior
from torchkoh.arrays import Array
from torchkoh.data.runs import table_of_runs
from torchkoh.errors import InputError, require_choice, require_count, require_flag, require_seed, warn
from torchkoh.files import as_path, write_text
from torchkoh.inference.fit import Fit
from torchkoh.posterior.prediction import Predictor
from torchkoh.posterior.requests import Request, failure_notes, frame_at, read_request

if TYPE_CHECKING:
    from gpytorch.models import ExactGP
    from matplotlib.figure import Figure

    from torchkoh.analysis.verdict import Verdict


class Result:
    """The posterior of a calibration. Print it, or read its `verdict()`, before anything else."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def __repr__(self) -> str:
        from torchkoh.reporting.report import brief_text

        return brief_text(self._fit)

    def _repr_html_(self) -> str:
        from torchkoh.reporting.report import brief_html

        return brief_html(self._fit)

    @property
    def type(self) -> str:
        """The type of the calibration, "A" to "D"."""
        return self._fit.posterior.problem.type

    @property
    def names(self) -> list[str]:
        """What was inferred."""
        return list(self._fit.names)

    @property
    def samples(self) -> dict[str, Array]:
        """The draws of each unknown in the user's units, shaped (chain, draw)."""
        return {name: self._fit.values[..., index].copy() for index, name in enumerate(self._fit.names)}

    @property
    def runs(self) -> pd.DataFrame | None:
        """The surrogate's runs, as a table for `simulations`, with the failed ones last; None without a surrogate."""
        problem = self._fit.posterior.problem
        return None if problem.runs is None else table_of_runs(problem.model, problem.runs)

    @property
    def converged(self) -> bool:
        """Whether the sampler finished and every diagnostic passed. It says nothing of whether the model fits."""
        return self._fit.converged

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the result, each with a remedy."""
        return self._fit.warnings

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood, or None if the run gave no estimate."""
        return self._fit.log_evidence

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The sampler's own figures, such as its acceptance, evaluations, failures and seconds.

        "history" holds those that it gives by iteration.
        """
        times = dict(zip(self._fit.names, self._fit.diagnostics.autocorrelation_time.tolist(), strict=True))
        return {"autocorrelation_time": times, **self._fit.statistics, "history": dict(self._fit.history)}

    @property
    def settings(self) -> dict[str, Any]:
        """The method, the ESS that was asked for, and the seed that repeats the run."""
        return dict(self._fit.settings)

    def summary(self) -> pd.DataFrame:
        """A row for each unknown. `lower` and `upper` bound the central 95%; `map` is the optimised joint mode."""
        return self._fit.summary()

    def derive(self, **quantities: Any) -> pd.DataFrame:
        """A table like `summary` for functions of the unknowns, as in `derive(G=lambda E, nu: E / (2 * (1 + nu)))`.

        A function takes `k.mean` as `k_mean`, and `noise.sd` as `noise_sd`. One that takes a parameter which differs
        between groups gets a row for each group, and the row `[new]` for a new one.
        """
        return derived_table(self._fit, quantities)

    def exceedance(
        self, inputs: Any, threshold: Any, component: str = "process", *, draws: int = 20_000
    ) -> pd.DataFrame:
        """The probability that a prediction lies above a threshold. That of lying below is 1 less this.

        Args:
            inputs, component: As in `predict`.
            threshold: A number, one for each row, or a mapping of these by output.
            draws: The most posterior draws to average over.

        Returns:
            The inputs, `output`, `probability` and its Monte Carlo `error`.
        """
        table, notes = exceedance_table(self._fit, inputs, threshold, component, require_count("draws", draws))
        warn(notes)
        return table

    def as_prior(self, names: Any) -> Any:
        """The posterior of some unknowns as a prior for the next study, with its bounds, skew and correlation.

        State it under a tuple of names, as in `parameters={("E", "nu"): result.as_prior(["E", "nu"])}`. It warns if it
        fits the draws badly.
        """
        prior, notes = posterior_as_prior(self._fit, names)
        warn(notes)
        return prior

    def verdict(self) -> "Verdict":
        """Whether the result can be trusted, and if not, what to do: the warnings, and checks of the model's fit."""
        from torchkoh.analysis.verdict import judge

        return judge(self._fit)

    def identifiability(self) -> pd.DataFrame:
        """A row for each parameter, with what the data say about it.

        Returns:
            `contraction` (1 less the posterior's variance over the prior's), `shift_if_widened` and
            `shift_if_narrowed` (the mean's move in sds under a prior twice or half as wide; NaN if that would take
            long to find), `trades_off_with`, `discrepancy_correlation`, `confounded` and `at_bound`.
        """
        from torchkoh.analysis.identifiability import identifiability_table

        return identifiability_table(self._fit)

    def errors(self) -> pd.DataFrame:
        """For each output, the mean and the maximum absolute error of the predictions, and the errors' sd.

        They are in the output's units. A limit has no known error, and is not counted.
        """
        from torchkoh.analysis.residuals import error_table

        return error_table(self._fit)

    def validate_surrogate(self) -> pd.DataFrame:
        """Predict each run from the others. An output has two rows: `where` is "all" or near the "posterior".

        Returns:
            The effective number of `runs`; the root-mean-square `error`, also over the runs' spread and over the
            noise sd; the `standardized_error`, near 1 if the surrogate knows its own error; and the `coverage` of
            its 95% intervals.
        """
        from torchkoh.analysis.surrogate_checks import surrogate_table

        return surrogate_table(self._fit)

    def leave_one_out(self, by: str = "value") -> pd.DataFrame:
        """Predict each measured value from all the others, without calibrating again.

        Args:
            by: "group" predicts each group as a new one from the others. That calibrates again, at most ten times.

        Returns:
            Its `row` (from 0), inputs, `output` and `measured` value; the prediction's `mean`, `sd` and 95% interval
            from `lower` to `upper`; whether that `covered` the value; its `log_density`; and `pareto_k`, which casts
            doubt on the row above 0.7. If there are limits, `side` is -1 for a value below `measured` and 1 for one
            above.
        """
        from torchkoh.analysis.leave_one_out import left_out_table
        from torchkoh.analysis.left_out_groups import left_out_groups

        tables = {"value": left_out_table, "group": left_out_groups}
        table, notes = tables[require_choice("by", by, list(tables))](self._fit)
        warn(notes)
        return table

    def variance_shares(self, inputs: Any = None) -> pd.DataFrame:
        """Split the variance of a new measurement at some inputs, by default the measured ones, by its source.

        `parameters` is how far the prediction moves between posterior draws, hyperparameters included. `surrogate`
        and `discrepancy` are the errors in each that the measurements have not corrected. `noise` is the new
        measurement's, and what those corrections carry over from the old ones.

        Returns:
            The inputs, `output`, `variance`, and these four shares, which are not negative and sum to 1.
        """
        from torchkoh.analysis.variance_shares import share_table

        table, notes = share_table(self._fit, inputs)
        warn(notes)
        return table

    def figure(self, name: str) -> "Figure":
        """One of the figures that `plot` draws, such as "fit" or "corner", or else "forest" or "prior_predictive"."""
        from torchkoh.reporting import plots

        return plots.draw(self._fit, name)

    def plot(self, directory: Any = None, *, format: str = "png") -> dict[str, "Figure"]:
        """Draw every figure that applies, save them if a directory is given, and return them by name."""
        from torchkoh.reporting import plots

        return plots.write(self._fit, None if directory is None else as_path("directory", directory), format)

    def report(self, path: Any = None) -> str:
        """Write the report: one self-contained page, or text if the path ends in .txt, .md or .log.

        Returns:
            The report as text.
        """
        from torchkoh.reporting.report import html_report, text_report

        target, text = None if path is None else as_path("The report's path", path), text_report(self._fit)
        if target is not None:
            write_text(target, text if target.suffix.lower() in (".txt", ".md", ".log") else html_report(self._fit))
        return text

    def save(self, path: Any) -> None:
        """Write a NetCDF file that `torchkoh.load`, xarray and ArviZ open. It holds no code."""
        from torchkoh.storage.results import save_fit

        save_fit(self._fit, as_path("path", path))

    def to_arviz(self, *, predictive: bool = True) -> Any:
        """The draws and the data as ArviZ's container: `InferenceData`, or from ArviZ 1 on a `DataTree`.

        Args:
            predictive: Whether to add `log_likelihood` and `posterior_predictive`, for which the model is called.
        """
        import xarray

        from torchkoh.storage.datasets import groups_of, predictive_groups, prior_group

        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
        groups = groups_of(self._fit) | prior_group(self._fit.posterior)
        if require_flag("predictive", predictive) and self._fit.posterior.evaluable:
            groups |= predictive_groups(self._fit)
        return (
            arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(groups)
        )

    def to_gpytorch(self, component: str) -> "ExactGP":
        """The "surrogate" or the "discrepancy" as a GPyTorch model, at the posterior's mode and in the user's units.

        It is in evaluation mode, and conditioned on the runs and the measurements. Called on a tensor whose columns are
        the inputs, and for a surrogate then the parameters that vary in the runs, it returns a `MultivariateNormal`.
        """
        from torchkoh.posterior.export import export

        posterior = self._fit.posterior
        if getattr(posterior.problem, require_choice("component", component, ("surrogate", "discrepancy"))) is None:
            raise InputError(f"A type {self.type} calibration has no {component}. Calibrate with {component}=True.")
        if posterior.lacking:
            raise InputError(f"The {component} needs {posterior.lacking}.")
        return export(posterior, self._fit.mode, component)

    def predict(self, inputs: Any = None, component: str = "process", *, draws: int = 2000) -> pd.DataFrame:
        """Predict at some inputs, averaging over the posterior.

        Args:
            inputs: A table of the model's inputs. By default, the measured ones. With the groups' column it is for
                those groups, and without it for a new one from their population.
            component: "model", "discrepancy", "process" (their sum) or "observation" (the process with noise).
            draws: The most posterior draws to average over.

        Returns:
            The inputs and `output, mean, sd, lower, upper`, with all rows of one output and then the next.
        """
        request = read_request(self._fit.posterior.problem, inputs, component)
        predictor = self._predictor(request, self._fit.thinned(require_count("draws", draws)))
        figures = predictor.summary()
        warn([*request.notes, *predictor.context_notes(), *failure_notes(figures[0])])
        return frame_at(self._fit.posterior.problem, request.points, figures)

    def predict_draws(
        self, inputs: Any = None, component: str = "process", *, draws: int = 1000, seed: int | None = None
    ) -> Array:
        """Joint draws of a prediction, (draws, rows), with a column for each row that `predict` returns."""
        request = read_request(self._fit.posterior.problem, inputs, component)
        values = np.resize(self._fit.thinned(require_count("draws", draws)), (int(draws), len(self.names)))
        generator = np.random.default_rng(None if seed is None else require_seed("seed", seed))
        predictor = self._predictor(request, values)
        drawn = predictor.draws(generator)
        warn([*request.notes, *predictor.context_notes(), *failure_notes(drawn.sum(0))])
        return drawn

    def predict_covariance(self, inputs: Any = None, component: str = "process", *, draws: int = 2000) -> Array:
        """The covariance between the rows that `predict` returns."""
        request = read_request(self._fit.posterior.problem, inputs, component)
        predictor = self._predictor(request, self._fit.thinned(require_count("draws", draws)))
        matrix = predictor.covariance()
        warn([*request.notes, *predictor.context_notes(), *failure_notes(matrix.diagonal())])
        return matrix

    def _predictor(self, request: Request, values: Array) -> Predictor:
        return Predictor(self._fit.posterior, values, request.points, request.component, request.noise_factors)
