"""The constants that decide a likelihood, beside what the user states.

A result stores them, so that it predicts the same after a default here has changed.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Numerics:
    """Safeguards, and the sizes of approximations.

    Attributes:
        noise_floor: Added in quadrature to a noise sd with the default prior, as a share of the output's spread.
            Without it, measurements that the model reproduces exactly would have no proper posterior.
        joint_nugget: The default nugget of a joint fit.
        inducing_jitter: Added to the correlation of inducing points, and the least that they leave unexplained.
        anchor_tolerance: The most variance that Nyström anchors may leave at any run, as a share of the median
            leave-one-out variance.
        anchor_runs: With fewer runs than this, anchors do not pay.
        basis_share, basis_components: The share of the variance that a default basis holds, and its largest size.
        basis_directions: The most directions of the truncation error.
        basis_folds: Those of the cross-validation that estimates the truncation error.
        exact_sites: Up to this many distinct inputs, the discrepancy of a curve is exact. Above, it has this many
            knots if several inputs vary, and `curve_knots` if one does.
        dense_series, dense_sites: The most values that one dense covariance covers, where a solver for series would be
            exact, and where it would interpolate between knots. Limits, heavy tails and drift make each value dearer,
            and a third of the latter holds for them.
        curve_series: Above this many values, the discrepancy of a curve is solved as a series if that is exact.
        line_knots, space_knots: Those of a solver for series, if one input varies and if several do.
        adaptive_scaling: Whether the default λ of a scaled discrepancy follows its sd and length and the noise, as in
            RobustCalibration 0.5.6. If not, it is half the number of distinct inputs.
    """

    noise_floor: float = 1e-7
    joint_nugget: float = 1e-8
    inducing_jitter: float = 1e-10
    anchor_tolerance: float = 0.3
    anchor_runs: int = 400
    basis_share: float = 0.9999
    basis_components: int = 20
    basis_directions: int = 50
    basis_folds: int = 10
    exact_sites: int = 120
    curve_knots: int = 50
    dense_series: int = 120
    dense_sites: int = 999
    curve_series: int = 500
    line_knots: int = 100
    space_knots: int = 250
    adaptive_scaling: bool = True
