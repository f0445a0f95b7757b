"""Time the calibration of two ODEs on public data, each in a fresh process with its imports and compilation.

    python scripts/benchmarks/odes.py FOLDER [--only NAME ...] [--cold] [--peer-python PYTHON]

FOLDER holds other people's files, which are not part of this project; docs/benchmarks.md lists them. `--cold` also
compiles the steppers, as the first run after an install does. The peer needs diffrax and NumPyro, in this environment
or in that of `--peer-python`, and is skipped without them.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

LYNX_HARE = {
    "a": (0.5469, 0.0631),
    "b": (0.02775, 0.00415),
    "c": (0.8001, 0.0894),
    "d": (0.02409, 0.00353),
    "u0": (34.04, 2.92),
    "v0": (5.936, 0.531),
}
"""The means and sds of posteriordb's reference."""
BOEHM_FIT = {
    "degradation": 0.0269825,
    "export_hetero": 1.0007e-5,
    "export_homo": 0.00617,
    "import_hetero": 0.016368,
    "import_homo": 97749,
    "phosphorylation": 15766.5,
}
BOEHM_NOISE = {"pSTAT5A_rel": 3.8526, "pSTAT5B_rel": 6.5915, "rSTAT5A_rel": 3.1527}
BOEHM_LOG_LIKELIHOOD = -138.222
VOLUMES, SHARE = 0.45 / 1.4, 0.107
TOLERANCE = 1e-6


def pelts(folder):
    data = json.loads((folder / "lynx_hare" / "hudson_lynx_hare.json").read_text())
    return np.array([0.0, *data["ts"]]), np.log([data["y_init"], *data["y"]])


def predation(u, v, a, b, c, d):
    return (a - b * v) * u, (d * u - c) * v


def through_scipy(t, a, b, c, d, u0, v0):
    from scipy.integrate import solve_ivp

    solved = solve_ivp(
        lambda _, y: predation(*y, a, b, c, d), (0, t[-1]), [u0, v0], t_eval=t, rtol=TOLERANCE, atol=TOLERANCE
    )
    return tuple(np.log(solved.y))


def distance(means):
    worst = max(abs(means[name] - mean) / sd for name, (mean, sd) in LYNX_HARE.items())
    return f"means within {worst:.2f} sd of the reference"


def outcome(result):
    summary = result.summary()
    return f"converged {result.converged}, least ESS {summary['ess_bulk'].min():.0f}"


def lynx_hare(folder, seed, function=None):
    import torchkoh as koh

    times, logs = pelts(folder)
    growth, meeting = koh.TruncatedNormal(1, 0.5, 0, np.inf), koh.TruncatedNormal(0.05, 0.05, 0, np.inf)
    first, noise = koh.LogNormal(np.log(10), 1), koh.LogNormal(-1, 1)
    model = koh.Model(
        function or koh.ODE(predation, {"u": "u0", "v": "v0"}, observe=lambda u, v: (np.log(u), np.log(v))),
        parameters={"a": growth, "b": meeting, "c": growth, "d": meeting, "u0": first, "v0": first},
        outputs=["hare", "lynx"],
    )
    table = {"t": times, "hare": logs[:, 0], "lynx": logs[:, 1]}
    result = koh.Calibration(model, table, noise={"hare": noise, "lynx": noise}).run(seed=seed, progress=False)
    return f"{outcome(result)}, {distance(result.summary()['mean'])}"


def lynx_hare_scipy(folder, seed):
    return lynx_hare(folder, seed, through_scipy)


def lynx_hare_diffrax(folder, seed):
    """Four chains of NUTS, started at the reference, since from the priors some end in false modes."""
    if not all(map(importlib.util.find_spec, ("diffrax", "numpyro"))):
        return "skipped: diffrax and NumPyro are not installed"
    import numpyro

    numpyro.set_host_device_count(4)
    numpyro.enable_x64()
    import diffrax
    import jax
    import jax.numpy as jnp
    from numpyro import distributions, infer

    times, logs = pelts(folder)

    def model():
        sizes = {"a": (1, 0.5), "b": (0.05, 0.05), "c": (1, 0.5), "d": (0.05, 0.05)}
        rates = [numpyro.sample(name, distributions.TruncatedNormal(*size, low=0)) for name, size in sizes.items()]
        first = [numpyro.sample(name, distributions.LogNormal(np.log(10), 1)) for name in ("u0", "v0")]
        noise = numpyro.sample("noise", distributions.LogNormal(-1, 1).expand([2]))
        solved = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda _, y, rates: jnp.stack(predation(*y, *rates))),
            diffrax.Tsit5(),
            0.0,
            times[-1],
            None,
            jnp.stack(first),
            rates,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(TOLERANCE, TOLERANCE),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        numpyro.sample("logs", distributions.Normal(jnp.log(solved.ys), noise, validate_args=False), obs=logs)

    start = infer.init_to_value(
        values={name: mean for name, (mean, _) in LYNX_HARE.items()} | {"noise": np.full(2, 0.25)}
    )
    kernel = infer.NUTS(model, dense_mass=True, init_strategy=start, forward_mode_differentiation=True)
    chains = infer.MCMC(kernel, num_warmup=500, num_samples=1000, num_chains=4, progress_bar=False)
    chains.run(jax.random.PRNGKey(seed))
    summary = numpyro.diagnostics.summary(chains.get_samples(group_by_chain=True))
    r_hat, ess = (np.hstack([row[key] for row in summary.values()]) for key in ("r_hat", "n_eff"))
    means = {name: row["mean"] for name, row in summary.items()}
    return f"R-hat {r_hat.max():.3f}, least ESS {ess.min():.0f}, {distance(means)}"


def dimerisation(
    t, A, B, AA, AB, BB, nuclear_AA, nuclear_AB, nuclear_BB,
    degradation, export_hetero, export_homo, import_hetero, import_homo, phosphorylation,
):  # fmt: skip
    k = 1.25e-7 * phosphorylation * np.exp(-degradation * t)
    return (
        -2 * k * A**2 - k * A * B + VOLUMES * (2 * export_homo * nuclear_AA + export_hetero * nuclear_AB),
        -2 * k * B**2 - k * A * B + VOLUMES * (2 * export_homo * nuclear_BB + export_hetero * nuclear_AB),
        k * A**2 - import_homo * AA,
        k * A * B - import_hetero * AB,
        k * B**2 - import_homo * BB,
        import_homo * AA / VOLUMES - export_homo * nuclear_AA,
        import_hetero * AB / VOLUMES - export_hetero * nuclear_AB,
        import_homo * BB / VOLUMES - export_homo * nuclear_BB,
    )


def percentages(A, B, AA, AB, BB):
    active_A, active_B = AB + 2 * SHARE * AA, AB + 2 * (1 - SHARE) * BB
    all_A, all_B = active_A + SHARE * A, active_B + (1 - SHARE) * B
    return 100 * active_A / all_A, 100 * active_B / all_B, 100 * all_A / (all_A + all_B)


def boehm_calibration(folder):
    import pandas as pd

    import torchkoh as koh

    rows = pd.read_csv(folder / "boehm" / "measurementData_Boehm_JProteomeRes2014.tsv", sep="\t")
    table = rows.pivot(index="time", columns="observableId", values="measurement").rename_axis("t").reset_index()
    dimers = dict.fromkeys(("AA", "AB", "BB", "nuclear_AA", "nuclear_AB", "nuclear_BB"), 0)
    ode = koh.ODE(dimerisation, {"A": 207.6 * 0.693, "B": 207.6 * 0.307, **dimers}, observe=percentages)
    vague = koh.LogUniform(1e-5, 1e5)
    model = koh.Model(ode, parameters=dict.fromkeys(BOEHM_FIT, vague), outputs=list(BOEHM_NOISE))
    return koh.Calibration(model, table, noise=dict.fromkeys(BOEHM_NOISE, vague))


def boehm(folder, seed):
    calibration = boehm_calibration(folder)
    fit = BOEHM_FIT | {f"noise.sd[{name}]": sd for name, sd in BOEHM_NOISE.items()}
    error = float(calibration.log_likelihood(fit)) - BOEHM_LOG_LIKELIHOOD
    result = calibration.run(seed=seed, progress=False)
    return f"{outcome(result)}, log likelihood off by {error:.1e} at the published fit"


CASES = {case.__name__: case for case in (lynx_hare, lynx_hare_scipy, lynx_hare_diffrax, boehm)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cold", action="store_true")
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--here", choices=CASES, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        print(CASES[options.here](options.folder, options.seed))
        return
    seconds = {}
    for name in options.only:
        python = options.peer_python if name == "lynx_hare_diffrax" else sys.executable
        command = [python, __file__, options.folder, "--seed", str(options.seed), "--here", name]
        with tempfile.TemporaryDirectory() as empty:
            environment = os.environ | ({"NUMBA_CACHE_DIR": empty} if options.cold else {})
            start = time.perf_counter()
            text = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
            seconds[name] = time.perf_counter() - start
        print(f"{name:18} {seconds[name]:6.1f} s  {text.strip()}", flush=True)
    if {"lynx_hare", "lynx_hare_scipy"} <= set(seconds):
        print(f"koh.ODE is {seconds['lynx_hare_scipy'] / seconds['lynx_hare']:.1f} times as fast as solve_ivp")


if __name__ == "__main__":
    main()
