"""The stored format: the tag and the fields of everything that a file may hold, apart from any class's own name.

A change to a line here, or to the keys of a stored dict, needs a new `FORMAT`, a step in `storage.migrations` and
fixtures in tests/data. A new line needs none.
"""

import dataclasses
from typing import Any

from torchkoh.data.dataset import Dataset
from torchkoh.data.experiments import Source
from torchkoh.data.region import Region
from torchkoh.data.runs import Runs
from torchkoh.findings import Finding
from torchkoh.gp.settings import Discrepancy, Surrogate
from torchkoh.inference.adaptive.autoregressive import AutoregressiveT
from torchkoh.inference.adaptive.hamiltonian import Hamiltonian
from torchkoh.inference.adaptive.markov import MarkovState
from torchkoh.inference.adaptive.mixture import Mixture
from torchkoh.inference.adaptive.moves import Particles
from torchkoh.inference.adaptive.neural import NeuralProposal
from torchkoh.inference.adaptive.optimisation import BFGSState
from torchkoh.inference.adaptive.proposal import Proposal
from torchkoh.inference.adaptive.resampling import Attempt
from torchkoh.inference.adaptive.tempering import Population
from torchkoh.inference.adaptive.training import Trainer
from torchkoh.inference.adaptive.warmup import WarmUp
from torchkoh.inference.adaptive.weights import Weighted
from torchkoh.inference.chains import Chains
from torchkoh.inference.diagnostics import Diagnostics
from torchkoh.inference.ensemble import Walkers
from torchkoh.inference.nuts import NUTSState
from torchkoh.model.codings import Coding
from torchkoh.numerics import Numerics
from torchkoh.observations.model import ObservationModel
from torchkoh.parameters import families
from torchkoh.parameters.derived import Tabulated
from torchkoh.parameters.joint import JointPrior, Marginal
from torchkoh.parameters.populations import Hierarchical, PerGroup
from torchkoh.posterior.centring import Centring
from torchkoh.posterior.problem import Scales
from torchkoh.storage.archive import Record, mapped
from torchkoh.storage.migrations import MIGRATIONS, Kind

FORMAT = 2

SCHEMA: dict[str, tuple[type, str]] = {
    "Beta": (families.Beta, "a b"),
    "Cauchy": (families.Cauchy, "loc scale"),
    "Gamma": (families.Gamma, "shape rate"),
    "HalfCauchy": (families.HalfCauchy, "scale"),
    "HalfNormal": (families.HalfNormal, "scale"),
    "InverseGamma": (families.InverseGamma, "shape scale"),
    "LogNormal": (families.LogNormal, "mu sigma"),
    "LogUniform": (families.LogUniform, "low high"),
    "Normal": (families.Normal, "mean sd"),
    "TruncatedNormal": (families.TruncatedNormal, "mean sd low high"),
    "Uniform": (families.Uniform, "low high"),
    "Weibull": (families.Weibull, "scale shape"),
    "Tabulated": (Tabulated, "description bounds levels values log_densities"),
    "Hierarchical": (Hierarchical, "mean sd log"),
    "PerGroup": (PerGroup, "prior"),
    "Joint": (JointPrior, "bounds weights means covariances names"),
    "Marginal": (Marginal, "joint index"),
    # Problems and results.
    "Dataset": (Dataset, "inputs outputs sides group labels groups"),
    "Source": (Source, "origins files tables lines headers units labels"),
    "Coding": (Coding, "kind labels origin starts"),
    "Observation": (ObservationModel, "sds factors shared family degrees relative covariance logged along times pairs"),
    "Runs": (Runs, "inputs parameters outputs varied failed gridded histories region used"),
    "Region": (Region, "names centres maps"),
    "Surrogate": (Surrogate, "kernel ard outputs fit nugget priors inducing components log"),
    "Discrepancy": (Discrepancy, "kernel ard outputs priors kind scaling envelope"),
    "Scales": (Scales, "inputs outputs run_centre run_outputs"),
    "Numerics": (
        Numerics,
        "noise_floor joint_nugget inducing_jitter anchor_tolerance anchor_runs basis_share basis_components "
        "basis_directions basis_folds exact_sites curve_knots dense_series dense_sites curve_series line_knots "
        "space_knots adaptive_scaling",
    ),
    "Diagnostics": (Diagnostics, "ess_bulk ess_tail r_hat autocorrelation_time"),
    "Finding": (Finding, "code level text facts wordings"),
    # Checkpoints.
    "Centring": (Centring, "shared curvatures slopes floors rivals"),
    "Chains": (Chains, "most parts steps thinning"),
    "NUTS": (NUTSState, "points factors chains step_sizes acceptance divergences leapfrogs next_check"),
    "Walkers": (Walkers, "points log_densities chains next_check burned acceptance"),
    "WarmUp": (WarmUp, "populations search found_by_search proposal singleton_mass"),
    "Population": (Population, "particles mixture starts trail acceptance kernel log_evidence"),
    "Particles": (Particles, "points log_prior log_likelihood temperature"),
    "BFGS": (BFGSState, "points log_densities gradients metrics steps active earlier iteration"),
    "Proposal": (
        Proposal,
        "mixture floor particles modes rounds efficiencies settled curved kernel strays doubts trainer",
    ),
    "Mixture": (Mixture, "weights means factors partner partner_share"),
    "Autoregressive": (AutoregressiveT, "order mean sd centres widths skews shifts scales"),
    "Neural": (NeuralProposal, "order mean sd layers"),
    "Trainer": (Trainer, "records needed network trainings"),
    "Weighted": (Weighted, "points log_weights count"),
    "Attempt": (Attempt, "seen log_weights optimism"),
    "Hamiltonian": (Hamiltonian, "factor step duration"),
    "Markov": (MarkovState, "particles kernel chains tries window stretch next_check totals calls"),
}
"""For each tag, the dataclass that is built from it, and its fields in that class's order."""
_TAGS = {kind: tag for tag, (kind, _) in SCHEMA.items()}


def is_storable(value: Any) -> bool:
    return type(value) in _TAGS


def _record(value: Any) -> Any:
    if not is_storable(value):
        return value
    tag, parts = _TAGS[type(value)], [getattr(value, field.name) for field in dataclasses.fields(value)]
    return Record(tag, to_records(dict(zip(SCHEMA[tag][1].split(), parts, strict=True))))


def to_records(value: Any) -> Any:
    return mapped(value, _record)


def _built(value: Any) -> Any:
    if not isinstance(value, Record):
        return value
    kind, names = SCHEMA[value.tag]
    return kind(
        **{field.name: value.fields[name] for field, name in zip(dataclasses.fields(kind), names.split(), strict=True)}
    )


def from_records(content: Any, kind: Kind, version: int) -> Any:
    """Bring what a file of this version holds up to date, and build its objects."""
    for step in range(version, FORMAT):
        content = MIGRATIONS[step](content, kind)
    return mapped(content, _built)
