"""What each figure shows and what is a bad sign, for a reader with little statistics."""

CAPTIONS: dict[str, str] = {
    "fit": (
        "The measurements against the calibrated model, and against the model corrected by its discrepancy if it has "
        "one, with 95% intervals. The strip below holds the residuals. It is a bad sign if they follow a pattern."
    ),
    "nyquist": (
        "The imaginary part of each complex output against its real part. An arc or a tail that the prediction does "
        "not follow means that the model lacks an element."
    ),
    "groups": (
        "Each group's measurements against its own prediction. It is a bad sign if one group strays from its curve, "
        "or lies far outside the band in which a new group is expected."
    ),
    "forest": (
        "The value of a parameter in each group, or of each element of a vector. Groups whose intervals do not overlap "
        "truly differ, and one far from all the others may not belong to their population."
    ),
    "prior_predictive": (
        "What the priors expect before any measurement is used. If the measurements lie outside the band, check the "
        "priors and the units; if the band holds absurd values, the priors can be narrower."
    ),
    "discrepancy": (
        "What must be added to the model to match reality, with a 95% interval. Where the interval excludes zero the "
        "model is biased, and if it is very wide the data cannot tell that bias from a change in the parameters."
    ),
    "errors": (
        "Each measurement less its prediction. The errors should scatter evenly about zero and mostly within the "
        "noise; a curve, a trend or a funnel means that the model or the noise is misdescribed."
    ),
    "corner": (
        "The plausible values of each unknown (on the diagonal) and of each pair (below it). A thin ridge means that "
        "two unknowns trade off, and separate islands mean that there is more than one answer."
    ),
    "region": (
        "The parameter values that rounds of runs have ruled out (grey), and the runs to which the surrogate is "
        "fitted. The posterior should lie well inside the white region, and not against its edge."
    ),
    "priors": (
        "What was assumed about each unknown before the data (the prior) and what is known after (the posterior). If "
        "they look alike the data taught little, and a posterior pressed against an edge suggests too narrow a prior."
    ),
    "correlations": (
        "How strongly each pair of unknowns moves together, from −1 to 1. Near either end, the data pin down a "
        "combination of the two much better than each alone."
    ),
    "trace": (
        "The values that the sampler's chains visited, in order. They should overlap in one level, fuzzy band; drift, "
        "flat stretches or chains that stay apart mean that the sampling cannot be trusted."
    ),
    "autocorrelation": (
        "How much each draw resembles those before it. It should fall quickly to zero; a slow fall means that the "
        "draws hold less information than their number suggests."
    ),
    "r_hat": (
        "How well the sampler's chains agree on each unknown, where 1 is perfect. Above 1.01 the run should be "
        "longer, and above 1.05 its result should not be used."
    ),
    "vbmc": (
        "How VBMC's approximation settled: the ELBO should level off, the change between iterations should fall "
        "towards zero, and the reliability index should end below 1. Otherwise the approximation is unfinished."
    ),
}
