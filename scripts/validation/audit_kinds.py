"""The right models and the mistakes of the audit. Each kind makes up a data set, and states it as a user would.

The size of a mistake is drawn for each data set, from one that is easily overlooked to one that is gross.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch

import torchkoh as koh

KINDS = {}
U = koh.Uniform


@dataclass(frozen=True)
class Case:
    """`knowledge` holds, by remedy, what only the user can supply for it, as changes to this case."""

    function: object
    parameters: dict
    table: dict
    truth: dict
    options: dict = field(default_factory=dict)
    model: dict = field(default_factory=dict)
    knowledge: dict = field(default_factory=dict)

    def but(self, **options):
        return replace(self, options=self.options | options)

    def knowing(self, **knowledge):
        return replace(self, knowledge=self.knowledge | knowledge)

    def with_columns(self, **columns):
        return replace(self, table=self.table | columns)

    def run(self, seed):
        model = koh.Model(self.function, parameters=self.parameters, **self.model)
        return koh.Calibration(model, self.table, **self.options).run(ess=400, seed=seed, progress=False)


def kind(section):
    def register(function):
        KINDS[function.__name__] = section, function
        return function

    return register


right, mistake, unseen = kind("right"), kind("mistake"), kind("unseen")


def size(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def line(x, y):
    return Case(lambda x, a, b: a + b * x, {"a": U(-10, 10), "b": U(-10, 10)}, {"x": x, "y": y}, {"a": 1, "b": 2})


def spring(x, y):
    return Case(lambda x, k: k * x, {"k": U(0, 20)}, {"x": x, "y": y}, {"k": 10})


def decay(t, y):
    priors = {"a": U(0, 30), "k": U(0, 3)}
    return Case(lambda t, a, k: a * torch.exp(-k * t), priors, {"t": t, "y": y}, {"a": 10, "k": 0.5})


def noisy_line(random, count=30, sd=0.1):
    x = np.linspace(0, 1, count)
    return x, 1 + 2 * x + random.normal(0, sd, count)


def noisy_decay(random, count=30, sd=0.1):
    t = np.linspace(0, 8, count)
    return t, 10 * np.exp(-0.5 * t) + random.normal(0, sd, count)


def wander(random, count, correlation):
    values = random.normal(size=count)
    for row in range(1, count):
        values[row] = correlation * values[row - 1] + np.sqrt(1 - correlation**2) * values[row]
    return values


def specimens(random, sd, count=6, rows=12):
    """Sweeps of a spring, one after another, and their labels."""
    x, which = np.tile(np.linspace(0.2, 1, rows), count), np.arange(count).repeat(rows)
    y = random.normal(10, sd, count)[which] * x + random.normal(0, 0.3, len(x))
    return spring(x, y), [f"S{index}" for index in which]


def limited(values, limit, mark="<"):
    return [f"{mark}{limit}" if (value < limit) == (mark == "<") else value for value in values]


def assay(random):
    """A decay with errors of 30%, a third of which lies below 0.7."""
    t = np.linspace(0, 8, 48)
    y = 10 * np.exp(-0.5 * t + random.normal(0, 0.3, len(t)))
    return decay(t, y).but(transform="log"), y


def non_detects(random):
    """A line of readings, 40% of which lie below 1.8."""
    x = np.linspace(0, 1, 60)
    y = 1 + 2 * x + random.normal(0, 0.4, len(x))
    return line(x, y).knowing(limits={"table": {"x": x, "y": limited(y, 1.8)}}), y


def play(x, k, gap):
    """A spring behind some backlash."""
    state, values = 0.0 * x[0], []
    for position in x:
        state = np.clip(state, position - gap, position + gap)
        values.append(k * state)
    return np.array(values)


LOOP = np.r_[np.linspace(0, 1, 15), np.linspace(1, 0.1, 15)[1:], np.linspace(0.1, 0.8, 12)[1:]]


def emulated(random, function, runs, noise=0.02):
    x, table = np.linspace(0.1, 1, 12), random.random((2, runs))
    case = Case(None, {"a": U(0, 1)}, {"x": x, "y": function(x, 0.6) + random.normal(0, noise, 12)}, {"a": 0.6})
    simulations = {"x": table[0], "a": table[1], "y": function(*table)}
    return case.but(simulations=simulations, surrogate=koh.Surrogate(fit="modular"), noise=noise)


@right
def straight_line(random):
    return line(*noisy_line(random))


@right
def eight_measurements(random):
    return line(*noisy_line(random, 8))


@right
def long_record(random):
    return decay(*noisy_decay(random, 1000))


@right
def known_noise(random):
    return decay(*noisy_decay(random)).but(noise=0.1)


@right
def rounded_readings(random):
    t, y = noisy_decay(random, 60)
    return decay(t, y.round(1))


@right
def identical_specimens(random):
    case, labels = specimens(random, 0)
    return case.with_columns(specimen=labels, day=random.integers(0, 3, len(labels)))


@right
def hierarchy(random):
    case, labels = specimens(random, 1)
    return (
        replace(case, parameters={"k": koh.Hierarchical(U(0, 20))}).with_columns(specimen=labels).but(group="specimen")
    )


@right
def logarithm(random):
    return assay(random)[0]


@right
def stated_limits(random):
    case, y = assay(random)
    return case.with_columns(y=limited(y, 0.7))


@right
def student_noise(random):
    x = np.linspace(0, 1, 40)
    return line(x, 1 + 2 * x + 0.1 * random.standard_t(4, 40)).but(noise=koh.Noise(distribution="student"))


@right
def stated_drift(random):
    x = np.linspace(0, 1, 100)
    return line(x, 1 + 2 * x + 0.1 * wander(random, 100, 0.7)).but(noise=koh.Noise(autocorrelated="x"))


@right
def two_outputs(random):
    t, y = noisy_decay(random, 20)
    table = {"t": t, "y": y, "z": 10 - 10 * np.exp(-0.5 * t) + random.normal(0, 0.4, 20)}

    def both(t, a, k):
        return a * torch.exp(-k * t), a - a * torch.exp(-k * t)

    return replace(decay(t, y), function=both, table=table, model={"outputs": ["y", "z"]})


@right
def bias_with_a_discrepancy(random):
    x, y = noisy_line(random, 20, 0.03)
    return line(x, y + 0.2 * np.sin(5 * x + random.uniform(0, 7))).but(discrepancy=True)


@right
def bias_with_an_envelope(random):
    case = machine_with_friction(random)
    return replace(case, **case.knowledge["envelope"])


@right
def good_surrogate(random):
    return emulated(random, lambda x, a: np.exp(-2 * a * x), 40)


@mistake
def specimens_in_an_unused_column(random):
    case, labels = specimens(random, size(random, 0.2, 2))
    order = random.permutation(len(labels))
    table = {name: np.asarray(column)[order] for name, column in (case.table | {"specimen": labels}).items()}
    return replace(case, table=table)


@mistake
def specimens_as_unlabelled_sweeps(random):
    case, labels = specimens(random, size(random, 0.2, 2))
    return case.knowing(label_groups={"table": case.table | {"specimen": labels}})


@mistake
def specimens_logged_in_turn(random):
    case, labels = specimens(random, size(random, 0.2, 2))
    order = np.argsort(case.table["x"], kind="stable")
    case = spring(case.table["x"][order], case.table["y"][order])
    return case.knowing(label_groups={"table": case.table | {"specimen": np.array(labels)[order]}})


@mistake
def groups_that_share_everything(random):
    t, which = np.tile(np.linspace(0, 8, 12), 5), np.arange(5).repeat(12)
    y = 10 * np.exp(-random.normal(0.5, size(random, 0.01, 0.1), 5)[which] * t) + random.normal(0, 0.1, 60)
    return decay(t, y).with_columns(batch=which).but(group="batch")


@mistake
def a_second_parameter_differs(random):
    x, which = np.tile(np.linspace(0, 1, 12), 6), np.arange(6).repeat(12)
    y = random.normal(1, 0.3, 6)[which] + random.normal(2, size(random, 0.1, 1), 6)[which] * x
    case = line(x, y + random.normal(0, 0.1, 72)).with_columns(batch=which).but(group="batch")
    return replace(case, parameters=case.parameters | {"a": koh.Hierarchical(U(-10, 10), koh.HalfNormal(1))})


@mistake
def a_zero_that_shifts_by_day(random):
    case, labels = specimens(random, 0)
    shifts = random.normal(0, size(random, 0.15, 1.5), 6).repeat(12)
    shifted = {"function": lambda x, k, offset: k * x + offset}
    return case.with_columns(y=case.table["y"] + shifts, day=labels).knowing(offset=shifted)


@mistake
def drifting_noise(random):
    x = np.linspace(0, 1, 100)
    return line(x, 1 + 2 * x + 0.1 * wander(random, 100, random.uniform(0.5, 0.95)))


@mistake
def drift_in_random_order(random):
    x = random.random(50)
    return line(x, 1 + 2 * x + 0.1 * wander(random, 50, random.uniform(0.6, 0.95)))


@mistake
def missing_tail(random):
    t, y = noisy_decay(random)
    return decay(t, y + size(random, 0.2, 1.5) * np.exp(-0.05 * t))


@mistake
def change_of_regime(random):
    x = np.linspace(0, 1, 30)
    y = 10 * x - size(random, 1, 8) * (x - random.uniform(0.5, 0.85)).clip(0)
    return spring(x, y + random.normal(0, 0.1, 30))


@mistake
def missing_curvature(random):
    x, y = noisy_line(random)
    return line(x, y + size(random, 0.4, 4) * x**2)


@mistake
def missing_offset(random):
    x = np.linspace(0, 1, 25)
    return spring(x, 10 * x + size(random, 0.1, 1) + random.normal(0, 0.1, 25))


@mistake
def missing_oscillation(random):
    t, y = noisy_decay(random, 50)
    return decay(t, y + size(random, 0.1, 1) * np.sin(2.5 * t + random.uniform(0, 7)))


@mistake
def wrong_fixed_constant(random):
    x = np.linspace(0.1, 2, 25)
    return spring(x, 10 * x ** (1 + size(random, 0.02, 0.3)) + random.normal(0, 0.1, 25))


@mistake
def output_in_other_units(random):
    case = decay(*noisy_decay(random))
    return case.with_columns(y=case.table["y"] * 1000).knowing(units={"table": case.table})


@mistake
def input_in_other_units(random):
    case = decay(*noisy_decay(random))
    mended = {"table": case.table}
    return case.with_columns(t=case.table["t"] / 60).knowing(units=mended, widen_prior=mended)


@mistake
def noise_stated_too_small(random):
    return line(*noisy_line(random)).but(noise=0.1 / size(random, 1.5, 10))


@mistake
def variance_given_as_sd(random):
    sds = random.uniform(0.05, 0.3, 30)
    x, y = noisy_line(random, 30, sds)
    return line(x, y).with_columns(error=sds**2).but(noise="error")


@mistake
def noise_that_grows(random):
    t = np.linspace(0, 8, 40)
    return decay(t, 10 * np.exp(-0.5 * t + random.normal(0, size(random, 0.03, 0.3), 40)))


@mistake
def needless_logarithm(random):
    t = np.linspace(0, 6, 40)
    return decay(t, np.abs(10 * np.exp(-0.5 * t) + random.normal(0, 0.15, 40))).but(transform="log")


@mistake
def errors_in_the_times(random):
    t = np.linspace(0, 8, 40)
    return decay(
        t, 10 * np.exp(-0.5 * (t + random.normal(0, size(random, 0.05, 0.3), 40))) + random.normal(0, 0.03, 40)
    )


@mistake
def outliers(random):
    x, y = noisy_line(random)
    y[random.choice(30, random.integers(1, 4), replace=False)] += size(random, 0.7, 7)
    return line(x, y)


@mistake
def outliers_under_a_stated_noise(random):
    return outliers(random).but(noise=0.1)


@mistake
def slipped_decimal_point(random):
    t, y = noisy_decay(random)
    y[random.integers(0, 15)] *= random.choice([0.1, 10])
    return decay(t, y)


@mistake
def emptied_non_detects(random):
    case, y = non_detects(random)
    return case.with_columns(y=np.where(y < 1.8, np.nan, y))


@mistake
def deleted_non_detects(random):
    case, y = non_detects(random)
    return case.with_columns(x=case.table["x"][y >= 1.8], y=y[y >= 1.8])


@mistake
def non_detects_as_half_the_limit(random):
    case, y = assay(random)
    mended = {"table": case.table | {"y": limited(y, 0.7)}}
    return case.with_columns(y=np.where(y < 0.7, 0.35, y)).knowing(limits=mended)


@mistake
def saturated_sensor(random):
    (x, y), top = noisy_line(random, 40), round(random.uniform(2.3, 2.8), 2)
    return line(x, y.clip(max=top)).knowing(limits={"table": {"x": x, "y": limited(y, top, ">")}})


@mistake
def bound_that_excludes_the_truth(random):
    case = line(*noisy_line(random))
    narrow = case.parameters | {"b": U(0, 2 - size(random, 0.1, 1))}
    return replace(case, parameters=narrow).knowing(widen_prior={"parameters": case.parameters})


@mistake
def overconfident_prior(random):
    case = line(*noisy_line(random))
    narrow = case.parameters | {"b": koh.Normal(2 - size(random, 0.15, 1), 0.03)}
    return replace(case, parameters=narrow).knowing(widen_prior={"parameters": case.parameters})


@mistake
def surrogate_of_few_runs(random):
    return emulated(random, lambda x, a: np.sin(6 * a * x) + a, int(random.integers(8, 20)))


@mistake
def surrogate_of_a_step(random):
    return emulated(random, lambda x, a: np.tanh(40 * (x - a)), 40)


@mistake
def ignored_memory(random):
    y = play(LOOP, 10, size(random, 0.01, 0.1)) + random.normal(0, 0.1, len(LOOP))
    priors = {"k": U(0, 20), "gap": U(0, 0.3)}
    return spring(LOOP, y).knowing(memory={"function": play, "parameters": priors, "model": {"history": True}})


@mistake
def machine_with_friction(random):
    x = np.linspace(0.2, 4, 31)
    table = {"x": x, "y": 0.65 * x / (1 + x / 20) + random.normal(0, 0.01, 31)}
    case = Case(lambda x, k: k * x, {"k": U(0, 1.495)}, table, {"k": 0.65}, {"discrepancy": True})
    return case.knowing(envelope={"options": {"discrepancy": koh.Discrepancy(envelope="x^2")}})


@mistake
def spring_that_yields(random):
    x = np.linspace(0, 2, 30)
    table = {"x": x, "y": 200 * np.minimum(x, 0.85 + 0.15 * x) + random.normal(0, 2, 30)}
    case = Case(lambda x, k: k * x, {"k": U(0, 460)}, table, {"k": 200}, {"discrepancy": True})
    return case.knowing(envelope={"options": {"discrepancy": koh.Discrepancy(envelope="max(x - 0.6, 0)")}})


@mistake
def labels_that_swap(random):
    t = np.geomspace(0.3, 90, 14)
    table = {"t": t, "y": 50 * np.exp(-0.6 * t) + 50 * np.exp(-0.03 * t) + random.normal(0, 0.5, 14)}
    priors = dict.fromkeys(("fast", "slow"), koh.LogUniform(1e-3, 10))
    return Case(lambda t, fast, slow: 50 * torch.exp(-fast * t) + 50 * torch.exp(-slow * t), priors, table, {})


@unseen
def sensor_with_a_wrong_gain(random):
    x, y = noisy_line(random)
    return line(x, y * (1 + size(random, 0.05, 0.3)))


@unseen
def units_that_a_parameter_absorbs(random):
    t, y = noisy_decay(random)
    return decay(t / 2.54, y)


@unseen
def errors_in_the_input_of_a_line(random):
    x = random.normal(0, 1, 100)
    return line(x + random.normal(0, size(random, 0.3, 0.8), 100), 1 + 2 * x + random.normal(0, 0.1, 100))


@unseen
def steady_drift_along_the_sweep(random):
    x, y = noisy_line(random)
    return line(x, y + size(random, 0.2, 1) * x)


@unseen
def one_specimen_for_all(random):
    return specimens(random, 1, 1, 30)[0]
