"""The Kennedy-O'Hagan model as one dense Gaussian, in plain NumPy and SciPy. It shares no code with the library.

Every scalar, whether a run, a measurement or a prediction, is one row of a table of points. The likelihood is the
density of the known rows, and a prediction is the conditional of the new rows.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.spatial.distance import cdist

PROFILES = {
    "sqexp": lambda r: np.exp(-(r**2) / 2),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "expo": lambda r: np.exp(-r),
    "ratquad": lambda r: 1 / (1 + r**2 / 2),
}


def correlation(kernel, points):
    """A named kernel, or a function of two arrays, among points (n, d) that are divided by their lengths."""
    if not points.shape[1]:
        return np.ones((len(points), len(points)))
    return PROFILES[kernel](cdist(points, points)) if isinstance(kernel, str) else kernel(points, points)


def log_normal(residuals, covariance):
    factor = linalg.cholesky(covariance, lower=True)
    whitened = linalg.solve_triangular(factor, residuals, lower=True)
    return -0.5 * (whitened @ whitened + len(residuals) * np.log(2 * np.pi)) - np.log(factor.diagonal()).sum()


@dataclass
class Dense:
    """A calibration problem. Its methods take `values`, a number for each public name.

    Attributes:
        runs: The table of runs, or None to call `function`.
        surrogate, discrepancy: Their kernels. A discrepancy of None is absent.
        noise: The column of known sds, for the outputs that have one.
        fixed: What is not inferred, by public name.
        stated: Hyperparameters, such as "surrogate.sd", that the user gave and that are thus in the user's units.
        modular: Whether the likelihood is conditional on the runs.
        rough: Whether the nugget also belongs to the surrogate away from the runs.
    """

    function: Callable
    inputs: Sequence[str]
    parameters: Sequence[str]
    outputs: Sequence[str]
    experiments: pd.DataFrame
    runs: pd.DataFrame | None = None
    surrogate: str | Callable = "matern52"
    discrepancy: str | Callable | None = None
    noise: Mapping[str, str] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    stated: Collection[str] = ()
    standardize: bool = True
    modular: bool = False
    rough: bool = False

    def _read(self, values, name, output, column=None):
        """Return the most specific value that applies, and the labels in its name."""
        for labels in ([output, column], [column], [output], []):
            key = f"{name}[{','.join(map(str, labels))}]" if labels else name
            if key in values:
                return values[key], labels
        raise KeyError(f"{name} for {output} and {column}")

    def _scale(self, values, name, output, label, sizes):
        """A length or an sd. A default that several columns share is a multiple of each one's own size."""
        value, labels = self._read(values, name, output, label)
        relative = self.standardize and len(sizes) > 1 and label not in labels and name not in self.stated
        return value * sizes[label] if relative else value

    def _correlation(self, values, name, kernel, output, points, table):
        extents = table.max() - table.min()
        lengths = [self._scale(values, name, output, column, extents) for column in table]
        return correlation(kernel, points[list(table)].to_numpy(float) / np.array(lengths))

    def _variance(self, values, name, output, table):
        return self._scale(values, name, output, output, table[list(self.outputs)].std(ddof=0)) ** 2

    def _points(self, values, table, output, role):
        """The rows of one output. `role` is "run" or a component; a measurement is an "observation"."""
        points = table[list(self.inputs)].reset_index(drop=True)
        for name in self.parameters:
            points[name] = table[name].to_numpy() if role == "run" and name in table else values[name]
        points["role"], points["noise"], points["mean"] = role, 0.0, 0.0
        if role == "observation":
            known = self.noise.get(output)
            points["noise"] = table[known].to_numpy() if known else self._read(values, "noise.sd", output)[0]
        if role != "discrepancy" and self.runs is None:
            returned = self.function(**{name: points[name].to_numpy() for name in [*self.inputs, *self.parameters]})
            points["mean"] = returned[self.outputs.index(output)] if len(self.outputs) > 1 else returned
        elif role != "discrepancy" and self.standardize:
            points["mean"] = self.runs[output].mean()
        return points

    def _covariance(self, values, output, points):
        inputs, role = list(self.inputs), points["role"].to_numpy()
        covariance = np.diag(points["noise"].to_numpy() ** 2)
        if self.runs is not None:
            varied = [name for name in self.parameters if name in self.runs and self.runs[name].nunique() > 1]
            shape = self._correlation(values, "surrogate.length_x", self.surrogate, output, points, self.runs[inputs])
            shape *= self._correlation(
                values, "surrogate.length_theta", self.surrogate, output, points, self.runs[varied]
            )
            nugget = self._read(values, "surrogate.nugget", output)[0]
            shape += nugget * np.diag(role == "run")
            if self.rough:
                where = points[inputs].to_numpy(float)
                shape += nugget * (where[:, None] == where).all(-1) * np.outer(role != "run", role != "run")
            has = role != "discrepancy"
            covariance += self._variance(values, "surrogate.sd", output, self.runs) * shape * np.outer(has, has)
        if self.discrepancy is not None:
            table, has = self.experiments, (role != "run") & (role != "model")
            shape = self._correlation(values, "discrepancy.length", self.discrepancy, output, points, table[inputs])
            covariance += self._variance(values, "discrepancy.sd", output, table) * shape * np.outer(has, has)
        return covariance

    def joint(self, values, new=None, component="process"):
        """Return the points, with their `mean` and their `value` (NaN if new), and their covariance."""
        values, tables, blocks = {**self.fixed, **values}, [], []
        for output in self.outputs:
            parts = []
            for table, role in ((self.runs, "run"), (self.experiments, "observation")):
                if table is not None and len(known := table[table[output].notna()]):
                    parts.append(self._points(values, known, output, role).assign(value=known[output].to_numpy()))
            if new is not None:
                parts.append(self._points(values, new, output, component).assign(value=np.nan))
            if parts:
                tables.append(pd.concat(parts, ignore_index=True))
                blocks.append(self._covariance(values, output, tables[-1]))
        return pd.concat(tables, ignore_index=True), linalg.block_diag(*blocks)

    def log_runs(self, values):
        """The log density of the runs alone."""
        points, covariance = self.joint(values)
        runs = (points["role"] == "run").to_numpy()
        return log_normal((points["value"] - points["mean"]).to_numpy()[runs], covariance[np.ix_(runs, runs)])

    def log_likelihood(self, values):
        points, covariance = self.joint(values)
        total = log_normal((points["value"] - points["mean"]).to_numpy(), covariance)
        return total - self.log_runs(values) if self.modular else total

    def predict(self, values, new, component):
        """The mean and the covariance at a table of inputs, with all rows of one output and then the next."""
        points, covariance = self.joint(values, new, component)
        known = points["value"].notna().to_numpy()
        cross = covariance[np.ix_(known, ~known)]
        gain = linalg.cho_solve(linalg.cho_factor(covariance[np.ix_(known, known)]), cross).T
        mean = points["mean"].to_numpy()[~known] + gain @ (points["value"] - points["mean"]).to_numpy()[known]
        return mean, covariance[np.ix_(~known, ~known)] - gain @ cross
