"""Where tensors are placed: on two stand-in devices everywhere, and on CUDA where there is one.

Fake tensors on the meta device hold no values and refuse to mix with those of the CPU. Code that runs on them
therefore makes no tensor on the wrong device, and reads no value back to the host. The device of second_device.py
holds values, and its tests are in on_second_device.py.
"""

import copy
import subprocess
import sys
import types
from dataclasses import replace
from functools import partial
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from twins import twins

import torchkoh as koh
from torchkoh.devices import choose_device, gpus
from torchkoh.parameters.space import ParameterSpace
from torchkoh.posterior import batch_size
from torchkoh.posterior.posterior import Posterior

META = torch.device("meta")
IRREGULAR = {"layout": "replicates apart gaps", "noise": {"u": "s"}}
CASES = {
    "A": ("A", {}),
    "A-irregular": ("A", IRREGULAR),
    "B-joint": ("B", {"sharing": "shared"}),
    "B-modular": ("B", {"fit": "modular", "outputs": ["u"]}),
    "C": ("C", {"kernel": "sqexp"}),
    "D-joint": ("D", IRREGULAR),
    "D-modular": ("D", {"fit": "modular", "nugget": 1e-4, "sharing": "shared"}),
}
VARIANTS = {
    "inducing": {"surrogate": koh.Surrogate(fit="modular", inducing=12)},
    "correlated-surrogate": {"surrogate": koh.Surrogate(outputs="correlated", fit="modular")},
    "basis": {"surrogate": koh.Surrogate(outputs="basis"), "discrepancy": True},
    "correlated-discrepancy": {"discrepancy": koh.Discrepancy(outputs="correlated")},
    "scaled": {"discrepancy": koh.Discrepancy(kind="scaled")},
    "orthogonal": {"discrepancy": koh.Discrepancy(kind="orthogonal")},
}
each_case = pytest.mark.parametrize(("kind", "options"), CASES.values(), ids=CASES)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device.")


class Building(TorchFunctionMode):
    """Makes up the few values that are read once, while a posterior is built."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        if function is torch.Tensor.__bool__ and arguments[0].device == META:
            return True
        if function is torch.Tensor.item and arguments[0].device == META:
            return 1.0
        return function(*arguments, **(options or {}))


def convert_module(module, convert):
    """What `Module.to` does, without swapping tensors in place, which fake ones refuse."""
    for part in module.modules():
        for tensors in (part._parameters, part._buffers):
            tensors.update({name: convert(tensor.detach()) for name, tensor in tensors.items() if tensor is not None})
    return module


def on_the_host(function):
    def wrapped(*arguments, **options):
        with torch.device("cpu"):
            return function(*arguments, **options)

    return wrapped


def variant(name, device="cpu"):
    def curves(x, a):
        return {"u": a * x**0.5, "v": a * a * x}

    x, options = np.linspace(1, 4, 6), VARIANTS[name]
    model = koh.Model(curves, parameters={"a": koh.Uniform(0, 3)}, outputs=["u", "v"])
    runs = pd.DataFrame({"x": np.tile(x, 7), "a": np.linspace(0, 3, 7).repeat(6)})
    runs = runs.assign(**curves(runs["x"], runs["a"])) if "surrogate" in options else None
    return koh.Calibration(model, {"x": x, **curves(x, 1.5)}, simulations=runs, noise=0.1, device=device, **options)


def moved(part, seen):
    """A copy of an object of the library with an empty tensor on the meta device in place of each of its own."""
    if id(part) in seen:
        return seen[id(part)]
    if isinstance(part, torch.Tensor):
        seen[id(part)] = torch.empty(part.shape, dtype=part.dtype, device=META)
    elif isinstance(part, torch.device):
        return META
    elif type(part) in (list, tuple):
        return type(part)(moved(item, seen) for item in part)
    elif isinstance(part, tuple):
        return type(part)(*(moved(item, seen) for item in part))
    elif isinstance(part, partial):
        return partial(moved(part.func, seen), *moved(part.args, seen))
    elif isinstance(part, types.FunctionType) and part.__closure__ and part.__module__.startswith("torchkoh."):
        cells = tuple(types.CellType(moved(cell.cell_contents, seen)) for cell in part.__closure__)
        return types.FunctionType(part.__code__, part.__globals__, closure=cells)
    elif isinstance(part, dict):
        return {moved(key, seen): moved(item, seen) for key, item in part.items()}
    elif isinstance(part, torch.nn.Module) or type(part).__module__.startswith("torchkoh."):
        seen[id(part)] = twin = copy.copy(part)
        vars(twin).update(moved(vars(part), seen))
    return seen.get(id(part), part)


def check_placement(likelihood, space):
    for tracked in (False, True):
        points = torch.zeros((3, len(space)), dtype=torch.float64, device=META, requires_grad=tracked)
        values, log_prior = space.constrain(points)
        density = likelihood(values)[0] + log_prior
        assert (density.device, density.dtype, density.shape) == (META, torch.float64, (3,))
    (gradient,) = torch.autograd.grad(density.sum(), points)
    assert (gradient.device, gradient.shape) == (META, points.shape)


def test_the_stand_in_notices_a_stray_tensor_and_a_round_trip():
    with FakeTensorMode(allow_non_fake_inputs=True):
        matrix = torch.ones((2, 2), device=META)
        for fault in (lambda: matrix @ torch.ones((2, 2)), lambda: bool(matrix.sum() > 0), matrix.numpy):
            with pytest.raises((RuntimeError, TypeError)):
                fault()


@each_case
def test_the_density_and_its_gradient_stay_on_the_device(kind, options, monkeypatch):
    host = twins(kind, **options).calibration._posterior
    monkeypatch.setattr(torch.nn.Module, "_apply", convert_module)
    with FakeTensorMode(allow_non_fake_inputs=True):
        with Building():
            if host.simulator.prepared.fit == "modular":  # Fitting needs values, so it is done on the CPU.
                likelihood, space = moved(host.likelihood, {}), ParameterSpace(META, host.space.priors).close()
            else:
                built = Posterior(host.problem, META, host.simulator.prepared)
                likelihood, space = built.likelihood, built.space
        check_placement(likelihood, space)


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
def test_the_other_processes_are_fitted_and_evaluated_on_the_device(name, monkeypatch):
    for owner in (gpytorch.constraints.Interval, gpytorch.likelihoods.GaussianLikelihood):
        monkeypatch.setattr(owner, "__init__", on_the_host(owner.__init__))  # These read their own bounds back.
    expected = variant(name).density()
    points = expected.sample_prior(3, np.random.default_rng(0))
    with META:
        calibration = variant(name)
        np.testing.assert_allclose(calibration.density()(points), expected(points), rtol=1e-6)
    host = calibration._posterior
    with FakeTensorMode(allow_non_fake_inputs=True):
        with Building():
            likelihood, space = moved(host.likelihood, {}), ParameterSpace(META, host.space.priors).close()
        check_placement(likelihood, space)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("cuda:99", "'cuda:99' is absent.*device='cpu'"),
        ("meta", "absent or cannot compute"),
        ("mps", "no float64"),
        ("gpu", "device must be"),
        (None, "device must be"),
    ],
)
def test_a_device_that_cannot_be_used_is_refused(device, message):
    model = koh.Model(lambda x, a: a * x, parameters={"a": koh.Uniform(0, 1)})
    with pytest.raises(koh.InputError, match=message):
        koh.Calibration(model, {"x": [1, 2], "y": [1, 2]}, device=device)


@pytest.mark.parametrize("marks", ["not slow", pytest.param("slow", marks=[pytest.mark.slow, pytest.mark.ci])])
def test_the_public_api_on_a_second_device(marks):
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend") or gpus():
        pytest.skip("The second device needs a recent torch that has no accelerator of its own.")
    file = Path(__file__).with_name("on_second_device.py")
    done = subprocess.run([sys.executable, "-m", "pytest", "-q", "-m", marks, file], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
def test_a_small_problem_stays_on_the_cpu_and_its_report_says_why(capsys):
    model = koh.Model(lambda x, a: a * x, parameters={"a": koh.Uniform(0, 3)})
    result = koh.Calibration(model, {"x": [1, 2, 3], "y": [1.1, 1.9, 3.1]}, noise=0.1).run(ess=400, seed=0)
    reason = result.settings["device_reason"]
    assert result.settings["device"] == "cpu" and ("small" if gpus() else "no GPU") in reason
    assert f"computing on cpu, because {reason}." in capsys.readouterr().err and reason in result.report()


def test_batches_on_a_gpu_follow_its_free_memory(monkeypatch):
    likelihood, memory = twins("D").calibration._posterior.likelihood, types.SimpleNamespace(free=2**27)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (memory.free, 2**40))
    small = batch_size.workload_of(likelihood, torch.device("cuda", 0)).batch
    memory.free *= 4
    assert batch_size.workload_of(likelihood, torch.device("cuda", 0)).batch == 4 * small


@needs_cuda
@each_case
def test_cuda_gives_the_same_likelihood_and_gradient(kind, options):
    pair = twins(kind, **options)
    host, answers = pair.calibration._posterior, []
    for posterior in (
        host,
        Posterior(host.problem, choose_device("cuda"), replace(host.simulator.prepared, caller=None)),
    ):
        values = posterior.space.stack(pair.draws(5))[0].requires_grad_()
        density = posterior.log_likelihood(values)
        assert density.device == posterior.device
        answers.append((density.detach().cpu(), torch.autograd.grad(density.sum(), values)[0].cpu()))
    torch.testing.assert_close(*answers, rtol=1e-5, atol=1e-5)


@needs_cuda
@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
def test_cuda_gives_the_same_density_for_the_other_processes(name):
    """Each device makes its own fit, which ends within the optimiser's tolerance of the other's."""
    host, device = variant(name).density(), variant(name, "cuda").density()
    points = np.zeros((2, host.dimension))
    np.testing.assert_allclose(device(points), host(points), atol=0.5)


@pytest.mark.parametrize(
    ("device", "kind"), [("cpu", "A"), *(pytest.param("cuda", kind, marks=needs_cuda) for kind in "ABCD")]
)
@pytest.mark.filterwarnings("ignore::torchkoh.CalibrationWarning")
def test_a_run_its_predictions_and_its_file_are_the_same_on_each_device(device, kind, tmp_path):
    model = koh.Model(lambda x, a: a * x**0.5, parameters={"a": koh.Uniform(0, 3)})
    generator, x = np.random.default_rng(0), np.linspace(1, 4, 10)
    measured = {"x": x, "y": 1.5 * x**0.5 + generator.normal(0, 0.1, 10)}
    runs = pd.DataFrame({"x": generator.uniform(1, 4, 25), "a": generator.uniform(0, 3, 25)}).eval("y = a * x**0.5")
    options = {"simulations": runs if kind in "BD" else None, "discrepancy": kind in "CD", "noise": 0.1}
    host, result = (
        koh.Calibration(model, measured, **options, device=place).run(ess=500, seed=0, progress=False)
        for place in ("cpu", device)
    )
    expected = host.samples["a"]
    assert abs(result.samples["a"].mean() - expected.mean()) < 0.3 * expected.std()
    assert result.samples["a"].std() == pytest.approx(expected.std(), rel=0.25)
    result.save(tmp_path / "result.nc")
    for place in ("cpu", device):
        loaded = koh.load(tmp_path / "result.nc", model, device=place)
        np.testing.assert_array_equal(loaded.samples["a"], result.samples["a"])
        pd.testing.assert_frame_equal(loaded.predict({"x": [2, 3]}), result.predict({"x": [2, 3]}), rtol=1e-4)
