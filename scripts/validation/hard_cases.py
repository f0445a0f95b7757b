"""Hard posteriors, stated through the public API. `CASES` have exact answers, and `WITHOUT_ANSWERS` have none.

Most models return residuals, which are measured as zeros with a known noise. hard_check.py runs the sampler on them,
and hard_verify.py checks the answers without it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import permutations
from types import SimpleNamespace

import hard_answers as exact
import hard_models
import numpy as np
import torch
from hard_answers import LOG_ROOT_2PI, Line, LinearGivenOne
from hard_models import numbered
from scipy import stats
from scipy.special import logsumexp

import torchkoh as koh

normal = stats.norm.logpdf


@dataclass(frozen=True)
class Case:
    """`probabilities` maps a label to a test of the samples and its exact probability.

    `draw(generator, count)` gives nearly exact points, in the order of the calibration's names, and their log density.
    """

    calibration: koh.Calibration
    means: dict = field(default_factory=dict)
    sds: dict = field(default_factory=dict)
    log_evidence: float | None = None
    probabilities: dict = field(default_factory=dict)
    draw: Callable | None = None


def calibrate(predict, priors, y, noise=1.0, kind="torch", device="cpu"):
    """`predict` maps (batch, parameters) to (batch, rows). A whole number for `y` stands for that many zeros."""
    y = np.zeros(y) if isinstance(y, int) else y

    def function(row, **values):
        columns = [values[name] for name in priors]
        if kind == "numpy":
            return predict(np.hstack(np.broadcast_arrays(*columns)))[:, row.astype(int)]
        return predict(torch.hstack(torch.broadcast_tensors(*columns)))[:, row.long()]

    model = koh.Model(function, parameters=priors, inputs=["row"], kind=kind)
    return koh.Calibration(model, {"row": np.arange(len(y)), "y": y}, noise=noise, device=device)


def from_regression(regression, device="cpu"):
    """One of hard_models.py. An unknown noise has the default prior."""
    priors = {name: getattr(koh, family)(*rest) for name, (family, *rest) in regression.parameters.items()}
    noise = None if isinstance(regression.noise, tuple) else regression.noise
    return calibrate(partial(regression.predict, xp=torch), priors, regression.y, noise, device=device)


def answered(calibration, answer, probabilities=None, moments=None):
    """`moments` names the unknowns whose mean and sd are judged, by default all. Heavy tails are left out."""
    means, sds = (
        {name: float(value) for name, value in zip(calibration.names, values, strict=True)}
        for values in (answer.means, answer.sds)
    )
    if moments is not None:
        means, sds = ({name: values[name] for name in moments} for values in (means, sds))
    return Case(calibration, means, sds, float(answer.log_evidence), probabilities or {}, answer.draw)


def below(name, cuts, probability):
    """The events that an unknown lies below each cut, given its exact distribution function."""
    return {f"{name} < {cut:.3g}": (lambda s, cut=cut: s[name] < cut, float(probability(cut))) for cut in cuts}


def tails(name, line):
    return below(name, line.quantile([0.02, 0.1, 0.5, 0.9, 0.98]), line.below)


def stacked(samples):
    return np.stack(list(samples.values()), axis=-1)


def rotation(size, seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]


def repeated(matrix, t):
    return np.broadcast_to(matrix, (len(t), *matrix.shape))


def rosenbrock():
    """A curved valley in 10 unknowns, with a second small mode at x0 = -1."""

    def residuals(x):
        return torch.hstack([10 * (x[:, 1:] - x[:, :-1].square()), 1 - x[:, :-1]])

    def log_link(this, following):
        return -100 * (following - this**2) ** 2 - (1 - this) ** 2 - np.log(np.pi)

    answer = exact.markov(log_link, 10, np.linspace(-5, 5, 1201))
    answer.log_evidence -= 10 * np.log(10)
    calibration = calibrate(residuals, numbered("x", 10, koh.Uniform(-5, 5)), 18, 0.5**0.5)
    return answered(calibration, answer, below("x0", [0], answer.lines[0].below) | tails("x9", answer.lines[9]))


def bananas():
    def system(t):
        return repeated(np.array([[20**0.5]]), t), 20**0.5 * t[:, None] ** 2

    def log_factor(t):
        return normal(t, 0, 3) + normal(t, 1, 0.5**0.5) + 0.5 * np.log(2)

    pair = LinearGivenOne(system, log_factor, np.linspace(-5, 5, 4001), 3)
    events = tails("x0", pair.line) | below("x9", [0, 4], partial(pair.below, 1))
    return answered(from_regression(hard_models.bananas()), exact.independent([pair] * 5), events)


def ridge():
    """Only the product of three unknowns is measured, so the posterior is a thin curved sheet cut by the prior."""
    x = np.linspace(0.1, 1, 20)
    y = 2 * x + np.random.default_rng(1).normal(0, 0.005, 20)
    product, error, span = x @ y / (x @ x), 0.005 / np.linalg.norm(x), np.log(100)

    def log_marginal(a):  # Given a and the product, log b is uniform over a range of this length.
        lengths = span - abs(np.log(np.array([[product - error], [product + error]]) / a))
        return np.log(lengths.mean(0) / a)

    def draw(generator, count):
        a, log_density = line.draw(generator, count)
        p = generator.normal(product, error, count)
        length = span - abs(np.log(p / a))
        b = np.sqrt(p / a) * np.exp(length * (generator.random(count) - 0.5))
        return np.column_stack([a, b, p / a / b]), log_density + normal(p, product, error) + np.log(a / length)

    line = Line(log_marginal, np.geomspace(0.1, 10, 4001))
    log_evidence = line.log_mass + normal(y, product * x, 0.005).sum() + np.log(error / 9.9**3) + LOG_ROOT_2PI
    answer = SimpleNamespace(means=[line.mean] * 3, sds=[line.sd] * 3, log_evidence=log_evidence, draw=draw)
    priors = dict.fromkeys("abc", koh.Uniform(0.1, 10))
    calibration = calibrate(lambda p: p.prod(1)[:, None] * torch.tensor(x), priors, y, 0.005)
    return answered(calibration, answer, tails("a", line) | tails("c", line))


def unix_time():
    """A straight line against six seconds of Unix time: the correlation is within 1e-18 of -1."""
    elapsed = np.arange(6.0)
    x, y, centred = 1.7e9 + elapsed, 2 * elapsed + np.random.default_rng(0).normal(0, 0.1, 6), elapsed - 2.5
    best, errors = np.array([y.mean(), centred @ y / (centred @ centred)]), 0.1 / np.sqrt([6, centred @ centred])
    shear = np.array([[1, -x.mean()], [0, 1]])

    def draw(generator, count):
        points = generator.normal(best, errors, (count, 2))
        return points @ shear.T, normal(points, best, errors).sum(1)

    log_evidence = normal(y, best[0] + best[1] * centred, 0.1).sum() + np.log(2 * np.pi * errors.prod() / 2e11)
    answer = SimpleNamespace(
        means=shear @ best, sds=np.sqrt(shear**2 @ errors**2), log_evidence=log_evidence, draw=draw
    )
    model = koh.Model(lambda x, a, b: a + b * x, parameters={"a": koh.Uniform(-1e10, 1e10), "b": koh.Uniform(-5, 5)})
    across = {"level": (lambda s: s["a"] + s["b"] * x.mean() < best[0] + errors[0], stats.norm.cdf(1))}
    return answered(koh.Calibration(model, {"x": x, "y": y}, noise=0.1, device="cpu"), answer, across)


def funnel(size, scale_sd, scale_first):
    """Neal's funnel, centred: each x has the variance exp(v). The last residual supplies their normaliser."""
    place, reach = 0 if scale_first else size, 4 * scale_sd

    def residuals(p):
        v, x = (p[:, :1], p[:, 1:]) if scale_first else (p[:, -1:], p[:, :-1])
        return torch.hstack([x * (-v / 2).exp(), (size * (v + reach + 1)).sqrt()])

    def system(v):
        return np.exp(-v / 2)[:, None, None] * np.eye(size), np.zeros((len(v), size))

    def log_factor(v):
        return stats.truncnorm.logpdf(v, -4, 4, 0, scale_sd) - size * (v + reach + 1) / 2 - LOG_ROOT_2PI

    scale, rest = {"v": koh.TruncatedNormal(0, scale_sd, -reach, reach)}, numbered("x", size, koh.Normal(0, 50))
    answer = LinearGivenOne(system, log_factor, np.linspace(-reach, reach, 1201), 50, place)
    events = tails("v", answer.line) | below("x0", [-5, -0.1, 1], partial(answer.below, int(scale_first)))
    return answered(calibrate(residuals, scale | rest if scale_first else rest | scale, size + 1), answer, events, "v")


def schools():
    """Rubin's eight schools, centred. The last residual supplies the normaliser of the effects."""
    y, errors = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def residuals(p):
        tau, mu, effects = p[:, :1], p[:, 1:2], p[:, 2:]
        measured = (effects - torch.tensor(y)) / torch.tensor(errors)
        return torch.hstack([measured, (effects - mu) / tau, (16 * (tau.log() + 5)).sqrt()])

    def system(tau):
        pooling = np.column_stack([-np.ones(8), np.eye(8)]) / tau[:, None, None]
        design = np.concatenate([repeated(np.eye(9)[1:] / errors[:, None], tau), pooling], axis=1)
        return design, repeated(np.append(y / errors, np.zeros(8)), tau)

    def log_factor(tau):
        return stats.truncnorm.logpdf(tau, 0.002, np.inf, 0, 5) - 8 * (np.log(tau) + 5) - LOG_ROOT_2PI

    priors = {"tau": koh.TruncatedNormal(0, 5, 0.01, np.inf), "mu": koh.Normal(0, 30)}
    answer = LinearGivenOne(system, log_factor, np.linspace(0.01, 35, 3001), 30)
    calibration = calibrate(residuals, priors | numbered("effect", 8, koh.Normal(0, 30)), 17)
    return answered(calibration, answer, tails("tau", answer.line))


def thread(curve, size, width, kind="torch"):
    """A tube of this width around x = curve(t, xp), for a standard normal t."""
    xp = np if kind == "numpy" else torch

    def system(t):
        return repeated(np.eye(size) / width, t), curve(t[:, None], np) / width

    answer = LinearGivenOne(system, normal, np.linspace(-7, 7, 1401), 5)
    priors = {"t": koh.Normal(0, 1)} | numbered("x", size, koh.Normal(0, 5))
    calibration = calibrate(lambda p: (p[:, 1:] - curve(p[:, :1], xp)) / width, priors, size, kind=kind)
    return answered(calibration, answer, tails("t", answer.line))


def wave():
    """A thin ridge through several periods of a sine."""
    return thread(lambda t, xp: xp.sin(4 * t), 1, 0.03)


def bent():
    """Forty unknowns, of which 39 follow parabolas in the first."""
    slopes, bends = np.random.default_rng(2).normal(0, [[0.5], [0.3]], (2, 39))
    return thread(lambda t, xp: t * xp.asarray(slopes) + (t**2 - 1) * xp.asarray(bends), 39, 0.5)


def shells(size, radii, width):
    """Concentric shells under a normal prior. The residual is the product of the distances from each."""

    def residual(r):
        value = 1 / width
        for radius in radii:
            value = value * (r - radius)
        return value

    def log_density(r):
        return normal(residual(r)) - r**2 / 18 - size * (np.log(3) + LOG_ROOT_2PI)

    answer = exact.spherical(log_density, size, np.linspace(0, max(radii) + 2, 20_001))
    events = {"quadrant": (lambda s: (s["x0"] > 0) & (s["x1"] > 0), 0.25)}
    for cut in answer.radius.quantile([0.1, 0.5, 0.9]):
        inside = float(answer.radius.below(cut))
        events[f"radius < {cut:.4g}"] = (lambda s, cut=cut: np.linalg.norm(stacked(s), axis=-1) < cut, inside)
    calibration = calibrate(lambda x: residual(x.norm(dim=1, keepdim=True)), numbered("x", size, koh.Normal(0, 3)), 1)
    return answered(calibration, answer, events)


WIDE_EDGES = np.sinh(np.linspace(-16, 16, 40_001))


def cauchy():
    """Ten Cauchy priors, which a very rough measurement of each leaves heavy-tailed over three decades."""
    line = Line(lambda x: stats.cauchy.logpdf(x) + stats.t.logpdf(x, 3, 0, 1000), WIDE_EDGES)
    noise = koh.Noise(1000.0, distribution="student", degrees=3)
    calibration = calibrate(lambda x: x, numbered("x", 10, koh.Cauchy(0, 1)), 10, noise)
    return answered(calibration, exact.independent([line] * 10), tails("x0", line) | tails("x9", line), ())


def student():
    """Heavy tails along eight oblique directions of unequal scale. The prior cuts off less than 1e-7 of the mass."""
    matrix = np.geomspace(1, 30, 8)[:, None] * rotation(8, 3)
    line, events = Line(lambda z: stats.t.logpdf(z, 2.5), WIDE_EDGES), {}
    for index in (0, 3, 7):
        for share in (0.02, 0.25, 0.9):
            row, cut = matrix[index], stats.t.ppf(share, 2.5)
            events[f"direction {index} < {cut:.3g}"] = (lambda s, row=row, cut=cut: stacked(s) @ row < cut, share)
    noise = koh.Noise(1.0, distribution="student", degrees=2.5)
    calibration = calibrate(lambda x: x @ torch.tensor(matrix.T), numbered("x", 8, koh.Uniform(-1e3, 1e3)), 8, noise)
    return answered(calibration, exact.mixed([line] * 8, matrix, -8 * np.log(2e3)), events, ())


def modes(shares, centres, sds, cuts, prior_sd=4, kind="torch"):
    """A likelihood that is a mixture of Gaussians, each with its own axes. One residual carries its logarithm."""
    xp, size = np if kind == "numpy" else torch, len(centres[0])
    designs = np.array([rotation(size, seed) / np.reshape(sd, (-1, 1)) for seed, sd in enumerate(sds)])
    targets = np.einsum("kij,kj->ki", designs, centres)
    heights = np.log(shares) + np.linalg.slogdet(designs)[1]
    heights -= logsumexp(heights) + 1  # This keeps the square root away from zero.

    def residual(x):
        scores = xp.einsum("kij,bj->bki", xp.asarray(designs), x) - xp.asarray(targets)
        logs = xp.asarray(heights) - 0.5 * (scores**2).sum(-1)
        return xp.sqrt(-2 * (logsumexp if kind == "numpy" else torch.logsumexp)(logs, 1))[:, None]

    answer = exact.Mixture(heights + (size - 1) * LOG_ROOT_2PI, designs, targets, prior_sd)
    calibration = calibrate(residual, numbered("x", size, koh.Normal(0, prior_sd)), 1, kind=kind)
    return answered(calibration, answer, below("x0", cuts, partial(answer.below, 0)))


def unequal_modes():
    """Three far modes in four unknowns, with about 75%, 20% and 5% of the mass."""
    centres = [[-4, 2, 0, 1], [0, -3, 3, -2], [4, 1, -2, 0]]
    return modes([0.75, 0.2, 0.05], centres, [np.geomspace(0.1, 0.5, 4)] * 3, [-2, 2])


def narrow_mode():
    """A mode with a quarter of the mass beside one ten times as wide, in four unknowns."""
    return modes([0.7, 0.3], [[-1, 0, 0, 0], [3, 1, 0, -1]], [1, 0.1], [2.5])


def two_modes():
    """Two modes of different shape in 25 unknowns."""
    centre = np.append(2, np.random.default_rng(4).choice([-0.7, 0.7], 24))
    return modes([0.7, 0.3], [-centre, centre], [np.geomspace(0.2, 0.6, 25)] * 2, [0], prior_sd=2)


def label_switching():
    """The three means of a mixture, whose six orders are six equal modes. Each datum has a residual."""
    y = np.random.default_rng(5).normal(np.repeat([-2.5, 0, 2.5], 10), 0.7)

    def residuals(means):
        logs = -0.5 * ((torch.tensor(y)[:, None] - means[:, None]) / 0.7) ** 2
        return (2 * (2 - logs.logsumexp(-1))).sqrt()

    nodes = np.linspace(-5, 5, 71)
    prior = normal(nodes, 0, 3)
    logs = prior[:, None, None] + prior[:, None] + prior - len(y) * (2 + LOG_ROOT_2PI)
    for kernel in np.exp(-0.5 * ((y[:, None] - nodes) / 0.7) ** 2):
        logs += np.log(kernel[:, None, None] + kernel[:, None] + kernel)
    events = {
        " < ".join(order): (lambda s, o=order: (s[o[0]] < s[o[1]]) & (s[o[1]] < s[o[2]]), 1 / 6)
        for order in permutations("abc")
    }
    calibration = calibrate(residuals, dict.fromkeys("abc", koh.Normal(0, 3)), len(y))
    return answered(calibration, exact.on_grid(logs, nodes), events)


def ill_conditioned():
    """A Gaussian in 100 unknowns, whose oblique axes have sds from 0.001 to 1."""
    generator, design = np.random.default_rng(6), np.geomspace(0.1, 1000, 100)[:, None] * rotation(100, 6)
    y = design @ generator.normal(size=100) + generator.normal(size=100)
    answer, stiffest = exact.Mixture(np.zeros(1), design[None], y[None], 1), design[-1]
    cut = stiffest @ answer.means + np.sqrt(stiffest @ answer.covariances[0] @ stiffest)
    events = {"stiffest direction": (lambda s: stacked(s) @ stiffest < cut, stats.norm.cdf(1))}
    calibration = calibrate(lambda x: x @ torch.tensor(design.T), numbered("x", 100, koh.Normal(0, 1)), y)
    return answered(calibration, answer, events)


def skewed():
    """Forty oblique directions, each the logarithm of a gamma variable. The prior cuts off no mass to speak of."""
    matrix = np.geomspace(1, 10, 40)[:, None] * rotation(40, 7)

    def residuals(x):
        z = x @ torch.tensor(matrix.T)
        return (4 * (z.clamp(max=300).exp() - z)).sqrt()

    line = Line(lambda z: 2 * (z - np.exp(z)) - LOG_ROOT_2PI, np.linspace(-15, 4, 4001))
    events = {
        f"direction 0 < {cut:.3g}": (lambda s, cut=cut: stacked(s) @ matrix[0] < cut, float(line.below(cut)))
        for cut in (-2, 0, 1)
    }
    calibration = calibrate(residuals, numbered("x", 40, koh.Uniform(-6, 6)), 40)
    return answered(calibration, exact.mixed([line] * 40, matrix, -40 * np.log(12)), events)


def numpy_curve():
    """A twisted ridge in five unknowns, with no gradients."""
    return thread(lambda t, xp: xp.hstack([t**2, xp.sin(2 * t), xp.tanh(3 * t), 0.2 * t**3]), 4, 0.1, "numpy")


def numpy_blur():
    """Twenty-nine sources seen through a blur of unknown width, with no gradients."""
    generator, gaps = np.random.default_rng(8), np.linspace(0, 1, 45)[:, None] - np.linspace(0, 1, 29)

    def blur(log_width):
        return np.exp(-0.5 * gaps**2 * np.exp(-2 * log_width)[:, None, None])

    def system(log_width):
        return blur(log_width) / 0.2, repeated(y / 0.2, log_width)

    y = blur(np.array([-3.2]))[0] @ generator.normal(size=29) + generator.normal(0, 0.2, 45)
    answer = LinearGivenOne(system, lambda t: normal(t, -3, 0.5) - 45 * np.log(0.2), np.linspace(-5, -1.5, 701), 1)
    priors = {"log_width": koh.Normal(-3, 0.5)} | numbered("x", 29, koh.Normal(0, 1))
    calibration = calibrate(lambda p: (blur(p[:, 0]) @ p[:, 1:, None])[..., 0], priors, y, 0.2, "numpy")
    return answered(calibration, answer, tails("log_width", answer.line))


def conductivity(cells=30):
    return from_regression(hard_models.conductivity(cells))


def growth(plants=5):
    return from_regression(hard_models.growth(plants))


def unlucky():
    """Two outputs with correlated biases that can stand in for the noise. The cost varies widely between seeds."""

    def responses(x, a, b):
        return a * x / (b + x), a * x**b

    x = np.linspace(0.1, 2, 12)
    u, v = np.random.default_rng(0).normal(0, 0.03, (2, 12)) + responses(x, 1.5, 0.8)
    model = koh.Model(responses, parameters={"a": koh.Uniform(0.5, 3), "b": koh.Uniform(0.3, 2)}, outputs=["u", "v"])
    return koh.Calibration(model, {"x": x, "u": u, "v": v}, discrepancy=koh.Discrepancy(outputs="correlated"))


WITHOUT_ANSWERS: dict[str, Callable[[], Case]] = {
    "conductivity": lambda: Case(conductivity()),
    "growth": lambda: Case(growth()),
    "growth20": lambda: Case(growth(20)),
    "unlucky": lambda: Case(unlucky()),
}
CASES: dict[str, Callable[[], Case]] = {
    "unix_time": unix_time,
    "ridge": ridge,
    "wave": wave,
    "bananas": bananas,
    "rosenbrock": rosenbrock,
    "ring": partial(shells, 2, [3], 0.02),
    "shell": partial(shells, 10, [4], 0.1),
    "funnel_first": partial(funnel, 9, 3, scale_first=True),
    "funnel_last": partial(funnel, 19, 1.5, scale_first=False),
    "schools": schools,
    "cauchy": cauchy,
    "student": student,
    "unequal_modes": unequal_modes,
    "narrow_mode": narrow_mode,
    "label_switching": label_switching,
    "two_modes": two_modes,
    "bent": bent,
    "skewed": skewed,
    "ill_conditioned": ill_conditioned,
    "numpy_curve": numpy_curve,
    "numpy_blur": numpy_blur,
}

# The cases from here on are held out. Do not read or run them while tuning the sampler.


def held_1():
    """A helix."""
    return thread(lambda t, xp: xp.hstack([xp.cos(2.5 * t), xp.sin(2.5 * t), 0.5 * t**2]), 3, 0.06)


def held_2():
    """A centred random walk of 24 states with an unknown log step, which the data bound only from above."""
    generator, differences = np.random.default_rng(9), np.diff(np.eye(24), axis=0)
    y = generator.normal(0, 0.15, 24).cumsum() + generator.normal(0, 0.5, 24)

    def residuals(p):
        states, log_step = p[:, :-1], p[:, -1:]
        steps = states.diff(dim=1) * (-log_step).exp()
        return torch.hstack([2 * (states - torch.tensor(y)), steps, (46 * (log_step + 5)).sqrt()])

    def system(t):
        design = np.concatenate([repeated(2 * np.eye(24), t), differences * np.exp(-t)[:, None, None]], axis=1)
        return design, repeated(np.append(2 * y, np.zeros(23)), t)

    answer = LinearGivenOne(system, lambda t: -23 * (t + 5) - np.log(5) - LOG_ROOT_2PI, np.linspace(-4, 1, 801), 3, 24)
    priors = numbered("x", 24, koh.Normal(0, 3)) | {"log_step": koh.Uniform(-4, 1)}
    return answered(calibrate(residuals, priors, 48), answer, tails("log_step", answer.line))


def held_3():
    """Five Cauchy priors in conflict with Student-t measurements, which gives 32 unequal modes."""
    y, events = np.array([8.0, -10, 12, -9, 11]), {}
    lines = [Line(lambda x, at=at: stats.cauchy.logpdf(x, 0, 0.3) + stats.t.logpdf(x, 3, at), WIDE_EDGES) for at in y]
    for index, line in enumerate(lines):
        events |= below(f"x{index}", [y[index] / 2, y[index]], line.below)
    noise = koh.Noise(1.0, distribution="student", degrees=3)
    calibration = calibrate(lambda x: x, numbered("x", 5, koh.Cauchy(0, 0.3)), y, noise)
    return answered(calibration, exact.independent(lines), events)


def held_4():
    """Two concentric shells in three unknowns."""
    return shells(3, [1.5, 3.5], 0.15)


def held_5():
    """Four elongated modes in eight unknowns, with no gradients."""
    centres = np.column_stack([[-4.5, -1.5, 1.5, 4.5], np.random.default_rng(10).normal(0, 1.5, (4, 7))])
    sds = [scale * np.geomspace(0.15, 0.8, 8) for scale in (1, 0.7, 1.2, 0.8)]
    return modes([0.4, 0.1, 0.2, 0.3], centres, sds, [-3, 0, 3], kind="numpy")


def held_6():
    """Sixty unknowns: a linear inverse problem times an unknown gain."""
    generator = np.random.default_rng(11)
    design = generator.normal(size=(70, 59)) * np.geomspace(0.03, 1, 59)
    y = design @ generator.normal(size=59) + generator.normal(size=70)

    def system(t):
        return np.exp(t)[:, None, None] * design, repeated(y, t)

    answer = LinearGivenOne(system, normal, np.linspace(-2, 2, 401), 1)
    priors = {"log_gain": koh.Normal(0, 1)} | numbered("x", 59, koh.Normal(0, 1))
    calibration = calibrate(lambda p: p[:, :1].exp() * (p[:, 1:] @ torch.tensor(design.T)), priors, y)
    return answered(calibration, answer, tails("log_gain", answer.line))


HELD_OUT = ("held_1", "held_2", "held_3", "held_4", "held_5", "held_6")
CASES |= dict(zip(HELD_OUT, (held_1, held_2, held_3, held_4, held_5, held_6), strict=True))
