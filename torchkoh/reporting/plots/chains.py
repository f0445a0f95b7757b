"""How the run went: the chains' traces, autocorrelations and R-hat, or VBMC's progress."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from torchkoh.inference.diagnostics import autocorrelation
from torchkoh.inference.fit import Fit
from torchkoh.reporting.plots.selection import select
from torchkoh.reporting.plots.sheet import (
    BLUE,
    GREEN,
    GREY,
    MOST_PANELS,
    ORANGE,
    PINK,
    RED,
    Sheet,
    blank,
    grid,
    name_panel,
    remark,
    spaced,
)
from torchkoh.reporting.plots.text import length, number
from torchkoh.reporting.unknowns import with_worst

_CHAIN_COLOURS = (BLUE, ORANGE, GREEN, PINK)
_MOST_DRAWS = 500


def plot_trace(fit: Fit) -> Sheet:
    (chains, draws), chosen = fit.values.shape[:2], select(fit, with_worst(fit))
    names, kept = chosen.labels, spaced(draws, _MOST_DRAWS)
    notes = [
        *chosen.notes,
        f"{len(_CHAIN_COLOURS)} of {chains} chains are shown for each unknown, among them the lowest and the highest."
        if chains > len(_CHAIN_COLOURS)
        else "Each colour is a chain.",
        f"Each is thinned to {len(kept)} of its {draws:,} draws." * (draws > len(kept)),
    ]
    sheet, panels = grid("Traces", len(names), notes, compact=True)
    for index, axes, name in zip(chosen.places, panels, names, strict=True):
        column = fit.values[..., index]
        shown = column.mean(1).argsort()[spaced(chains, len(_CHAIN_COLOURS))]
        for chain, colour in zip(shown, _CHAIN_COLOURS, strict=False):
            axes.plot(kept, column[chain, kept], color=colour, linewidth=0.6, alpha=0.8)
        axes.margins(x=0)
        name_panel(axes, name, "draw")
    return sheet


def plot_autocorrelation(fit: Fit) -> Sheet:
    chosen = select(fit, with_worst(fit))
    names, times = chosen.labels, fit.diagnostics.autocorrelation_time[chosen.places]
    lags = int(max(min(max(5 * np.nan_to_num(times, nan=1e9, posinf=1e9).max(), 20), fit.values.shape[1] // 2), 2))
    notes = [*chosen.notes, "The mean over chains. τ is the number of draws worth one independent draw."]
    sheet, panels = grid("Autocorrelation", len(names), notes, compact=True)
    curves = autocorrelation(fit.values[..., chosen.places], lags)
    for axes, name, curve, time in zip(panels, names, curves, times, strict=False):
        axes.fill_between(np.arange(lags), curve, color=BLUE, alpha=0.25, linewidth=0)
        axes.plot(curve, color=BLUE, linewidth=1.2)
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.set(xlim=(0, lags - 1), ylim=(min(curves.min(), 0) - 0.08, 1.05), yticks=[0, 0.5, 1])
        if np.isfinite(time):
            axes.text(0.97, 0.9, f"τ = {number(time, 2)}", transform=axes.transAxes, ha="right", va="top", size=8)
        else:
            remark(axes, "a chain is stuck or too short")
        name_panel(axes, name, "lag")
    return sheet


def plot_r_hat(fit: Fit) -> Sheet:
    values = np.where(np.isnan(fit.diagnostics.r_hat), np.inf, fit.diagnostics.r_hat)
    places = with_worst(fit)
    shown = places[np.sort(np.argsort(-values[places])[:MOST_PANELS])]
    names, values = select(fit, shown).labels, values[shown]
    height, margin = max(0.24 * len(shown), 1), 0.35 + 0.075 * max(map(length, names))
    notes = [
        f"{len(shown)} of {len(fit.names):,} unknowns are shown, the worst among them." * (len(shown) < len(fit.names))
    ]
    sheet = blank("R-hat", margin + 5.5, height + 0.55, notes)
    axes = sheet.place(margin, 0.05, sheet.get_figwidth() - margin - 0.8, height)
    end = float(np.clip(1 + 1.1 * (values.max() - 1), 1.06, 1.25))
    for row, value in enumerate(values):
        colour, marker = (BLUE, "o") if value <= 1.01 else (ORANGE, "s") if value <= 1.05 else (RED, "D")
        axes.axhline(row, color="0.92", linewidth=0.6, zorder=0)
        axes.plot(min(value, end), row, ">" if value > end else marker, color=colour, clip_on=False, zorder=3)
        text = f"{value:.3f}" if value < 100 else number(value) if np.isfinite(value) else "stuck"
        axes.text(1.02, row, text, transform=axes.get_yaxis_transform(), va="center", size=8.5)
    axes.axvline(1.01, color=ORANGE, linestyle="--", label="1.01: run longer")
    axes.axvline(1.05, color=RED, linestyle="-.", label="1.05: do not use")
    axes.set(xlim=(min(values.min(), 1) - 0.003, end), ylim=(len(shown) - 0.4, -0.6))
    axes.set_yticks(range(len(shown)), names, size=8.5, usetex=False)
    name_panel(axes, x="R-hat")
    sheet.explain()
    return sheet


def plot_vbmc(fit: Fit) -> Sheet:
    elbo, sd, change, reliability = (
        np.where(np.isfinite(fit.history[key]), fit.history[key], np.nan)
        for key in ("elbo", "elbo_sd", "symmetrised_kl", "reliability")
    )
    iterations = np.arange(1, len(elbo) + 1)
    sheet, panels = grid("VBMC's convergence", 3)
    titles = ("ELBO", "Change (symmetrised KL)", "Reliability index")
    for axes, title, values in zip(panels, titles, (elbo, change, reliability), strict=True):
        if values is not elbo and (values > 0).any():
            axes.set_yscale("log", nonpositive="mask")
        axes.plot(iterations, values, "o-", color=BLUE, markersize=3, linewidth=1.2)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.set_xlim(0, len(elbo) + 1)
        name_panel(axes, title, "iteration")
    panels[0].fill_between(
        iterations, elbo - 1.96 * sd, elbo + 1.96 * sd, color=BLUE, alpha=0.2, linewidth=0, label="95% interval"
    )
    if len(late := elbo[len(elbo) // 2 :]) and np.isfinite(late).all():  # Wild early estimates would hide the rest.
        (low, high), reach = panels[0].get_ylim(), max(5 * np.ptp(late), 5)
        panels[0].set_ylim(max(low, late.min() - reach), min(high, late.max() + reach))
    panels[2].axhline(1, color=RED, linestyle="--", linewidth=1, label="stable below this")
    sheet.explain()
    return sheet
