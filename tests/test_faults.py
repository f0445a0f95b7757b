"""Faults of a device, memory that runs out, and the limits on memory."""

import resource
import types

import numpy as np
import psutil
import pytest
import torch
from experiments import line, typical_values

import torchkoh as koh
from torchkoh import devices
from torchkoh.arrays import CPU
from torchkoh.posterior import batch_size
from torchkoh.posterior.prediction import Predictor
from torchkoh.solvers.dense import DenseSolver

pytestmark = pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
PRIORS, X = {"a": koh.Uniform(0, 3), "b": koh.Uniform(0, 1)}, np.linspace(1, 2, 5)
DATA, MEGABYTE = {"x": X, "y": 1 + 0.5 * X + 0.1 * np.sin(9 * X)}, 2**20
MEMORY = [
    torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB."),
    RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 800000000 bytes."),
    MemoryError(),
]
FAULTS = [
    RuntimeError("CUDA error: an illegal memory access was encountered"),
    RuntimeError("cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR, when calling `cusolverDnCreate(handle)`"),
    RuntimeError("Expected all tensors to be on the same device, but found at least two devices, cuda:0 and cpu!"),
]


class Fragile:
    """A line that raises for more parameter sets at once than `most`."""

    def __init__(self, error, most=np.inf):
        self.error, self.most, self.refusals = error, most, 0

    def __call__(self, x, a, b):
        if len(a.reshape(-1)) > self.most:
            self.refusals += 1
            raise self.error
        return a + b * x


def calibration(function=line, kind="auto", **options):
    return koh.Calibration(koh.Model(function, parameters=PRIORS, kind=kind, workers=1), DATA, **options)


def answers(posterior):
    density, values = koh.Density(posterior), typical_values(posterior, 11)
    points = density.to_points(values.numpy())
    predictor = Predictor(posterior, values.numpy(), posterior.problem.points, "process")
    return [
        lambda: density(points),
        lambda: density._log_densities(points),
        lambda: density.gradient(points)[1],
        lambda: density._tempered_gradient(points, 0.5)[2],
        lambda: posterior.log_likelihood(values),
        predictor.summary,
        predictor.covariance,
        lambda: predictor.draws(np.random.default_rng(0)).shape,
    ]


@pytest.mark.parametrize("kind", ["auto", "single"])
@pytest.mark.parametrize("error", FAULTS)
def test_a_fault_of_the_device_rules_no_parameter_set_out(error, kind):
    density = calibration(function := Fragile(error), kind).density()
    function.most = 0
    for evaluate in (density, density.gradient):
        with pytest.raises((RuntimeError, koh.InputError), match=str(error)[:14]):
            evaluate(np.zeros((3, 3)))
    assert density._tally.model_failures == 0


@pytest.mark.parametrize("error", [*FAULTS, MEMORY[0]])
def test_a_fault_of_the_device_is_no_failed_run(error):
    def sometimes(x, a, b):
        if a > 2:
            raise error
        return a + b * x

    with pytest.raises((RuntimeError, koh.InputError), match=str(error)[:14]):
        calibration(sometimes, simulations=12)


def test_a_solver_may_speak_of_a_device_or_of_memory():
    density = calibration(function := Fragile(RuntimeError("The device saturated: hip error, no memory."))).density()
    function.most = 0
    assert density(np.zeros(3)) == -np.inf


@pytest.mark.parametrize("error", MEMORY)
@pytest.mark.parametrize("culprit", ["model", "solver"])
def test_out_of_memory_halves_the_batch(error, culprit, monkeypatch):
    expected = [answer() for answer in answers(calibration(discrepancy=True)._posterior)]
    function, solve = Fragile(error), DenseSolver.solve
    posterior = calibration(function if culprit == "model" else line, discrepancy=True)._posterior
    if culprit == "solver":
        monkeypatch.setattr(
            DenseSolver,
            "solve",
            lambda own, table, *rest: (function(0, table[:, 0, 0], 0), solve(own, table, *rest))[1],
        )
    workload = posterior.workload
    for answer, exact in zip(answers(posterior), expected, strict=True):
        posterior.workload, function.most, function.refusals = workload, 3, 0
        np.testing.assert_allclose(answer(), exact, rtol=1e-8, atol=1e-12)
        assert function.refusals and posterior.workload.batch == 2  # 11 and 5 are too many.
        function.most = 0
        with pytest.raises(koh.InputError, match="memory ran out for a single parameter set"):
            answer()


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """One with 64 GB free and no limits, in a process that has mapped 900 MB and uses 300 MB."""
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE", "CPUS_PER_TASK"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)
    monkeypatch.setattr(devices, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(devices, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=64_000 * MEGABYTE))
    used = types.SimpleNamespace(rss=300 * MEGABYTE, vms=900 * MEGABYTE)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: used)
    return tmp_path


@pytest.mark.parametrize(
    ("stated", "free"),
    [
        ({}, 64_000),
        ({"MEM_PER_NODE": "0"}, 64_000),
        ({"MEM_PER_NODE": "2000"}, 1700),
        ({"MEM_PER_CPU": "1000"}, 700),
        ({"MEM_PER_CPU": "1000", "CPUS_PER_TASK": "4"}, 3700),
        ({"MEM_PER_CPU": "1000", "CPUS_PER_TASK": "4", "CPUS_ON_NODE": "8"}, 7700),
    ],
)
def test_free_memory_follows_slurm(machine, monkeypatch, stated, free):
    for name, text in stated.items():
        monkeypatch.setenv(f"SLURM_{name}", text)
    assert devices.free_bytes(CPU) == free * MEGABYTE


@pytest.mark.parametrize(
    ("own", "root", "limit", "used", "unlimited"),
    [
        ("0::/slurm/job/step", "", "memory.max", "anon", "max"),
        ("5:cpu:/\n4:memory:/slurm/job/step\n0::/", "memory", "memory.limit_in_bytes", "total_rss", str(2**63 - 4096)),
    ],
)
def test_free_memory_follows_nested_cgroups(machine, own, root, limit, used, unlimited):
    (step := machine / root / "slurm/job/step").mkdir(parents=True)
    (machine / "own").write_text(own + "\n")
    (step / limit).write_text(unlimited + "\n")
    (step.parent / limit).write_text(f"{2000 * MEGABYTE}\n")
    (step.parent / "memory.stat").write_text(f"file {900 * MEGABYTE}\n{used} {500 * MEGABYTE}\n")
    assert devices.free_bytes(CPU) == 1500 * MEGABYTE


def test_batches_and_refusals_follow_ulimit(machine, monkeypatch):
    roomy = batch_size._batch(2**18, 12, CPU)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1100 * MEGABYTE, resource.RLIM_INFINITY))
    assert devices.free_bytes(CPU) == 200 * MEGABYTE and (roomy, batch_size._batch(2**18, 12, CPU)) == (12, 2)
    x = np.linspace(0, 1, 3000)
    with pytest.raises(koh.InputError, match=r"0\.2 GB is free"):
        koh.Calibration(
            koh.Model(line, parameters=PRIORS), {"x": x, "y": x}, discrepancy=koh.Discrepancy(kind="scaled")
        )
