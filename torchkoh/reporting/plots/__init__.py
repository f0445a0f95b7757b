"""The figures of a finished run. They are made without pyplot, so they need no display and change no setting."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from torchkoh.errors import InputError, listing, require_choice
from torchkoh.files import replacing
from torchkoh.inference.fit import Fit
from torchkoh.reporting.plots.captions import CAPTIONS
from torchkoh.reporting.plots.chains import plot_autocorrelation, plot_r_hat, plot_trace, plot_vbmc
from torchkoh.reporting.plots.corner import plot_corner, plot_correlations
from torchkoh.reporting.plots.discrepancy import plot_discrepancy
from torchkoh.reporting.plots.errors import plot_errors
from torchkoh.reporting.plots.forest import plot_forest
from torchkoh.reporting.plots.predictions import plot_fit, plot_groups, plot_nyquist
from torchkoh.reporting.plots.prior_predictive import plot_prior_predictive
from torchkoh.reporting.plots.priors import plot_priors
from torchkoh.reporting.plots.region import plot_region
from torchkoh.reporting.plots.sheet import Sheet
from torchkoh.reporting.unknowns import leading

__all__ = ["CAPTIONS", "available", "draw", "plot_prior_predictive", "reported", "write"]

_PLOTS: dict[str, Callable[[Fit], Sheet]] = {
    "fit": plot_fit,
    "nyquist": plot_nyquist,
    "groups": plot_groups,
    "forest": plot_forest,
    "discrepancy": plot_discrepancy,
    "errors": plot_errors,
    "corner": plot_corner,
    "region": plot_region,
    "priors": plot_priors,
    "prior_predictive": lambda fit: plot_prior_predictive(fit.posterior),
    "correlations": plot_correlations,
    "trace": plot_trace,
    "autocorrelation": plot_autocorrelation,
    "r_hat": plot_r_hat,
    "vbmc": plot_vbmc,
}
_PREDICTING = ("fit", "nyquist", "groups", "discrepancy", "errors", "prior_predictive")


def _obstacle(fit: Fit, name: str) -> str | None:
    """Why a figure does not apply, if it does not."""
    if name == "discrepancy" and fit.posterior.problem.discrepancy is None:
        return "the calibration has no discrepancy (discrepancy=True adds one)"
    if name == "groups" and len(fit.posterior.problem.dataset.labels) < 2:
        return "the measurements are not in groups (group= names their column)"
    if name == "groups" and not any(np.ptp(own, axis=0).any() for own in fit.posterior.problem.dataset.histories):
        return "no input varies within a group, so 'fit' shows them all"
    if name == "nyquist" and not fit.posterior.problem.observation.pairs:
        return "no output is complex"
    if name == "prior_predictive" and not fit.posterior.has_its_prior:
        return "it needs the constraint (pass the Model in when loading the result)"
    if name in _PREDICTING:
        return None if fit.posterior.evaluable else "it needs the model's function (pass it in when loading the result)"
    if name == "region":
        runs = fit.posterior.problem.runs
        return (
            None if runs and runs.region else "no rounds of runs have narrowed a surrogate (calibrate_adaptively does)"
        )
    if name == "vbmc":
        return None if "elbo" in fit.history else "the method was not VBMC"
    if name in ("trace", "autocorrelation", "r_hat") and "elbo" in fit.history:
        return "VBMC runs no chains"
    if len(leading(fit.posterior.space)) < (2 if name == "correlations" else 1):
        return "too few unknowns were inferred"
    return None


def available(fit: Fit) -> list[str]:
    """The names of the figures that are drawn unasked, in reading order.

    The prior predictive would call the model far from the posterior, and a forest needs something to compare.
    """
    compared = fit.posterior.space.blocks or fit.posterior.problem.model._vectors
    on_request = ["prior_predictive", *["forest"] * (not compared)]
    return [name for name in _PLOTS if name not in on_request and _obstacle(fit, name) is None]


def reported(fit: Fit) -> list[str]:
    """Those that a report shows."""
    return [name for name in available(fit) if not (fit.hurried and name in _PREDICTING)]


def draw(fit: Fit, name: str) -> Figure:
    """One figure, marked if the run did not converge."""
    if obstacle := _obstacle(fit, require_choice("The figure's name", name, list(_PLOTS))):
        raise InputError(f"There is no {name!r} figure, because {obstacle}. Choose from {listing(available(fit))}.")
    figure = _PLOTS[name](fit)
    if not fit.converged and name != "prior_predictive":
        figure.flag("NOT CONVERGED: do not rely on this")
    return figure


def write(fit: Fit, directory: str | os.PathLike[str] | None, format: str = "png") -> dict[str, Figure]:
    """Draw every figure that applies, and save each as NAME.FORMAT unless the directory is None."""
    require_choice("format", format, [name for name in FigureCanvasBase.get_supported_filetypes() if name != "pgf"])
    figures = {name: draw(fit, name) for name in available(fit)}
    if directory is not None:
        for name, figure in figures.items():
            with replacing(Path(directory) / f"{name}.{format}") as scratch:
                figure.savefig(scratch, format=format)
    return figures
