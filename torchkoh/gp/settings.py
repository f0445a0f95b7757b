"""What users may choose about the surrogate and the discrepancy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from torchkoh.errors import InputError, listing, require_choice, require_count, require_finite, require_flag
from torchkoh.model.formula import parse_formula
from torchkoh.parameters.foreign import as_prior_or_number

KERNELS = ("sqexp", "matern32", "matern52", "expo", "ratquad")
_SIGNED = ("correlation", "partial_correlation")
"""The hyperparameters that may be negative."""


class Unstated(str):
    """A default that the user has not asked for, so that a better one may take its place."""


_USUAL_KERNEL = Unstated("matern52")


def _check_shared_fields(settings: "Surrogate | Discrepancy", outputs: tuple[str, ...]) -> None:
    owner = settings._owner
    if not any(base.__module__.startswith("gpytorch.kernels") for base in type(settings.kernel).__mro__):
        require_choice(f"{owner}'s kernel, unless it is a GPyTorch kernel,", settings.kernel, KERNELS)
    require_flag(f"{owner}'s ard", settings.ard)
    require_choice(f"{owner}'s outputs", settings.outputs, outputs)
    if not isinstance(settings.priors, Mapping):
        raise InputError(f"{owner}'s priors must map names such as 'sd' to priors or numbers, not {settings.priors!r}.")
    priors = {
        (key := str(name).removeprefix(f"{owner.lower()}.")): as_prior_or_number(
            f"{owner}'s {name!r}", stated, positive=key.partition("[")[0] not in _SIGNED
        )
        for name, stated in settings.priors.items()
    }
    object.__setattr__(settings, "priors", priors)


@dataclass(frozen=True)
class Surrogate:
    """A Gaussian process that stands in for an expensive model, learned from its runs.

    Its covariance is sd² · k(x, x'; length_x) · k(t, t'; length_theta), for inputs x and parameters t.

    Args:
        kernel: "sqexp", "matern32", "matern52", "expo", "ratquad", or a GPyTorch kernel. Unless it is stated, a
            modular fit takes "sqexp" or "matern32" where that predicts left-out runs clearly better.
        ard: Whether each input and parameter has a length scale of its own.
        outputs: "independent" gives each output its own hyperparameters; "shared" gives all of them one set;
            "correlated" shares the length scales and learns a covariance between the outputs. "basis" is for
            curves and fields: the runs share one grid of inputs, and each principal component's weight has a
            process over the parameters.
        fit: "joint" samples the hyperparameters with the parameters. "modular" fits them to the runs first, and
            keeps the surrogate's uncertainty in the likelihood. "auto" chooses by size.
        nugget: The variance added to each run, as a share of sd². By default 1e-8 in a joint fit, and fitted to
            the runs in a modular one. "learned" infers it, for a simulator whose output is random.
        priors: Priors for "length_x", "length_theta" and "sd" in the user's units; a number fixes one. A key such
            as "length_x[L]" or "sd[area]" picks one input or output.
        inducing: With more runs than this, a modular surrogate is condensed to this many inducing points.
        components: How many principal components a basis has, or the share of the runs' variance that they must
            hold. By default 0.9999, with at most 20. What they miss stays in the likelihood.
        log: Whether the process is for the logarithm of the outputs that are positive in every run. The noise stays on
            their own scale. None chooses for each output by leave-one-out.
    """

    kernel: Any = _USUAL_KERNEL
    ard: bool = True
    outputs: str = "independent"
    fit: str = "auto"
    nugget: float | str | None = None
    priors: Mapping[str, Any] = field(default_factory=dict)
    inducing: int = 1500
    components: int | float | None = None
    log: bool | None = None
    _owner = "Surrogate"

    def __post_init__(self) -> None:
        _check_shared_fields(self, ("independent", "shared", "correlated", "basis"))
        self._check_basis()
        if self.log is not None and require_flag("Surrogate's log", self.log) and self.fit == "joint":
            raise InputError("A surrogate with log=True is always fitted to its runs first. Remove fit='joint'.")
        if not isinstance(self.kernel, str) and any(
            getattr(part, "active_dims", None) is not None for part in self.kernel.modules()
        ):
            raise InputError(
                "Surrogate's kernel is applied to the inputs and again to the parameters, so its active_dims would "
                "hide parameters from the surrogate. Build it without active_dims."
            )
        require_choice("Surrogate's fit", self.fit, ("auto", "joint", "modular"))
        object.__setattr__(self, "inducing", require_count("Surrogate's inducing", self.inducing, 3))
        if isinstance(self.nugget, str):
            require_choice("Surrogate's nugget, unless it is a number,", self.nugget, ("learned",))
        elif self.nugget is not None and require_finite("Surrogate's nugget", self.nugget) < 0:
            raise InputError(f"Surrogate's nugget is a variance and cannot be {self.nugget!r}. Give zero or more.")

    def _check_basis(self) -> None:
        if self.outputs == "basis" and self.fit == "joint":
            raise InputError("A surrogate with outputs='basis' is always fitted to its runs first. Remove fit='joint'.")
        if self.components is None:
            return
        if self.outputs != "basis":
            raise InputError(f"Surrogate's components is only for outputs='basis', but outputs is {self.outputs!r}.")
        number = require_finite("Surrogate's components", self.components)
        if not 0 < number < 1 and (number < 1 or not isinstance(self.components, Integral)):
            raise InputError(
                "Surrogate's components must be a whole number such as 5, or a share of the variance below 1 such as "
                f"0.999, not {self.components!r}."
            )
        object.__setattr__(self, "components", number if number < 1 else int(number))


@dataclass(frozen=True)
class Discrepancy:
    """A Gaussian process for the model's bias, with covariance sd² · k(x, x'; length).

    Args:
        kernel: "sqexp", "matern32", "matern52", "expo", "ratquad", or a GPyTorch kernel.
        ard: Whether each input has a length scale of its own.
        outputs: "independent" gives each output its own hyperparameters; "shared" gives all of them one set;
            "correlated" shares the length scales and learns a covariance between the outputs.
        priors: Priors for "length" and "sd" in the user's units; a number fixes one. A key such as "length[L]" or
            "sd[area]" picks one input or output.
        kind: "gp" leaves the bias free. "scaled" favours a small mean square (Gu and Wang 2018), which draws the
            parameters towards the values that fit best. "orthogonal" forbids any bias that a change in the parameters
            could remove (Plumlee 2017), which makes them those of weighted least squares over all measurements.
        scaling: How strongly a scaled discrepancy is held small: Gu and Wang's λ, a pure number. By default it is
            sqrt(n · |range / length| / η), with η the noise's variance over the discrepancy's.
        envelope: A function of the inputs, or a formula as text, which multiplies the bias. It is zero where the model
            is known to be right, and says how the bias grows from there. Only its shape matters: `sd` is that of the
            bias at the measured input where the envelope is largest.
    """

    kernel: Any = "matern52"
    ard: bool = True
    outputs: str = "independent"
    priors: Mapping[str, Any] = field(default_factory=dict)
    kind: str = "gp"
    scaling: float | None = None
    envelope: Any = None
    _owner = "Discrepancy"

    def __post_init__(self) -> None:
        _check_shared_fields(self, ("independent", "shared", "correlated"))
        require_choice("Discrepancy's kind", self.kind, ("gp", "scaled", "orthogonal"))
        if self.kind != "gp" and self.outputs == "correlated":
            raise InputError(
                f"A discrepancy of kind {self.kind!r} cannot have outputs='correlated'. Use outputs='independent' or "
                "'shared', or kind='gp'."
            )
        if isinstance(self.envelope, str):
            parse_formula(self.envelope)
        elif self.envelope is not None and not callable(self.envelope):
            raise InputError(
                "Discrepancy's envelope must be a function of the inputs, or a formula such as 'x^2', not "
                f"{self.envelope!r}."
            )
        if self.scaling is not None:
            if self.kind != "scaled":
                raise InputError(f"Discrepancy's scaling is only for kind='scaled', but the kind is {self.kind!r}.")
            object.__setattr__(self, "scaling", require_finite("Discrepancy's scaling", self.scaling))
            if self.scaling <= 0:
                raise InputError(f"Discrepancy's scaling must be above zero, not {self.scaling!r}.")

    def _require_suited(
        self, inputs: tuple[str, ...], surrogate: Surrogate | None, varying: Sequence[str] = ()
    ) -> None:
        """Refuse a kind that the rest of the problem does not support."""
        if self.kind == "orthogonal" and varying:
            raise InputError(
                f"An orthogonal discrepancy needs one best fit for all groups, but {listing(varying)} differs between "
                "them. Use kind='scaled', which also draws the parameters towards the best fit, or kind='gp'."
            )
        if self.kind == "orthogonal" and surrogate is not None and surrogate.log:
            raise InputError("An orthogonal discrepancy cannot be used with Surrogate(log=True). Remove log=True.")
        if self.kind != "gp" and not inputs:
            raise InputError(
                f"A discrepancy of kind {self.kind!r} is shaped along the inputs, and the model has none. Use "
                "kind='gp', which gives each output an unknown offset, or no discrepancy."
            )
        if self.kind != "gp" and surrogate is not None and surrogate.outputs == "basis":
            raise InputError(
                f"A discrepancy of kind {self.kind!r} cannot be used with Surrogate(outputs='basis'), which a model "
                "with memory always gets. Use kind='gp', or another setting for the surrogate's outputs."
            )
