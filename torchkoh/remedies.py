"""What findings advise, in the words of each place where they are read: Python, the study file and the page."""

from typing import NamedTuple


class Wordings(NamedTuple):
    python: str
    study: str
    page: str


def _alike(text: str) -> Wordings:
    return Wordings(text, text, text)


REMEDIES = {
    "units": _alike("Check the units of the data, the model and the priors."),
    "widen_prior": _alike(
        "Check the units, and widen the prior unless its limits are physical. If they are, the model is biased."
    ),
    "improve_model": _alike("Improve the model: it lacks something that the measurements show."),
    "discrepancy": Wordings(
        "To allow for a bias, add a discrepancy with discrepancy=True, or improve the model.",
        "To allow for a bias, write discrepancy = true above the first table, or improve the model.",
        "To allow for a bias, choose “The model may be off” in the options, or improve the model.",
    ),
    "drift": Wordings(
        "To allow for drift, use noise=Noise(autocorrelated={along!r}).",
        'To allow for drift, write autocorrelated = "{along}" under [noise].',
        "To allow for drift, switch on “The error drifts” in the options, along {along!r}.",
    ),
    "drift_in_time": Wordings(
        "To allow for drift, add a column with the time or the number of each reading, and name it as in "
        "noise=Noise(autocorrelated='time').",
        "To allow for drift, add a column with the time or the number of each reading, and name it under [noise] as "
        'in autocorrelated = "time".',
        "To allow for drift, add a column with the time or the number of each reading, and switch on “The error "
        "drifts” along it in the options.",
    ),
    "memory": Wordings(
        "Give the model that memory, and state it with Model(history=True).",
        "Give the model that memory, and write history = true under [model].",
        "Give the model that memory, in a Python file.",
    ),
    "label_groups": _alike("Add a column {group!r} that says which specimen each row is from."),
    "group": Wordings(
        "Pass group={group!r} to Calibration.",
        'Write group = "{group}" above the first table.',
        "Give the column {group!r} the role “Specimen”.",
    ),
    "offset": _alike("Add a parameter 'offset' to the model's {output!r}."),
    "gain": _alike("Multiply the model's {output!r} by a new parameter 'gain'."),
    "vary": Wordings(
        "In the model's parameters, write {python}.",
        "Under [parameters], write {study}.",
        "Among the priors, switch on “Differs between specimens” for {listed}.",
    ),
    "infer_noise": Wordings(
        "Check the noise and its units, or let it be inferred with noise=None.",
        "Check the noise and its units, or remove its sd from the study so that it is inferred.",
        "Check the error of a measurement and its units, or choose “Estimate it from the data” in the options.",
    ),
    "student": Wordings(
        'Correct them if they are slips of the pen; otherwise use noise=Noise(distribution="student").',
        'Correct them if they are slips of the pen; otherwise write distribution = "student" under [noise].',
        "Correct them if they are slips of the pen; otherwise switch on “Allow for outliers” in the options.",
    ),
    "log": Wordings(
        'Calibrate its logarithm, with transform={{{output!r}: "log"}}.',
        'Calibrate its logarithm: write transform = {{ "{output}" = "log" }} above the first table.',
        "Switch on “Use the logarithm” for it in the options.",
    ),
    "no_log": Wordings(
        "Calibrate the value itself, with no transform.",
        "Calibrate the value itself: remove transform from the study.",
        "Switch off “Use the logarithm” for it in the options.",
    ),
    "no_relative": Wordings(
        "Remove relative=True from the noise.",
        "Remove relative = true under [noise].",
        "Use a noise that is not relative.",
    ),
    "log_for_relative": Wordings(
        'A discrepancy needs transform="log" in place of relative=True.',
        'A discrepancy needs transform = "log" in place of relative = true.',
        "A discrepancy needs “Use the logarithm” in place of a relative noise.",
    ),
    "noise_column": Wordings(
        "Add a column with the sd of each measurement, and name it as in noise='sd'.",
        'Add a column with the sd of each measurement, and name it under [noise] as in sd = "sd".',
        "Add a column with the sd of each measurement, and give it the role “Error (sd) of an output”.",
    ),
    "state_noise": Wordings(
        "State the sd of a measurement with noise=...",
        "State the sd of a measurement as sd under [noise].",
        "State the sd of a measurement: choose “I know it” for its error in the options.",
    ),
    "limits": _alike("In that case, write each such cell as a limit, as in {cell}."),
    "envelope": Wordings(
        "If you know where the model is right, say so with Discrepancy(envelope=...).",
        "If you know where the model is right, say so with envelope under [discrepancy].",
        "If you know where the model is right, say so under “The model is right where” in the options.",
    ),
    "bias_size": Wordings(
        "If you know how large the bias can be, say so with Discrepancy(priors={{'sd': ...}}).",
        "If you know how large the bias can be, say so with priors.sd under [discrepancy].",
        "If you know how large the bias can be, download the study and say so with priors.sd under [discrepancy].",
    ),
    "free_discrepancy": Wordings(
        "For physical ones, use kind='gp'.",
        'For physical ones, write kind = "gp" under [discrepancy].',
        "For physical ones, use the plain discrepancy.",
    ),
    "constraint": Wordings(
        "Keep one of them with Model(constraint=lambda {arguments}: {python}).",
        'Keep one of them: write constraint = "{order}" under [model].',
        "Keep one of them, by priors whose ranges do not overlap and give {order}.",
    ),
    "choose_mode": _alike("Rule out by the priors those that are not physical, or measure what tells them apart."),
    "own_clock": Wordings(
        "If each test has a clock of its own, count from its start with origin='group'.",
        'If each test has a clock of its own, count from its start with origin = "group".',
        "If each test has a clock of its own, count that column from each specimen's start under Data.",
    ),
    "more_runs": Wordings(
        "torchkoh.calibrate_adaptively(calibration) makes them where they count; for a model that is run elsewhere, "
        "torchkoh.propose_runs(result, 10) says where.",
        "Add the table [adaptive] to the study, or raise its limits, and use `torchkoh run --overwrite`; for a model "
        "that is run elsewhere, `torchkoh next` says where.",
        "Raise the number of runs, or upload more of them near this posterior.",
    ),
    "name_input": Wordings(
        "To use the column, name it in Model(inputs=[...]).",
        "To use the column, name it in inputs under [model].",
        "To use the column, give it the role “Input”.",
    ),
}
"""Whole sentences, whose fields are filled from a finding's facts."""

PHRASES = (
    Wordings("method='auto'", 'method = "auto" under [run]', "the method “Automatic”"),
    Wordings("method='nuts'", 'method = "nuts" under [run]', "the method “NUTS”"),
    Wordings("Raise VBMC(max_evaluations=...), narrow", "Raise max_evaluations under [vbmc], narrow", "Narrow"),
    Wordings(
        "Raise the target, as in NUTS(target_acceptance=0.99), or use",
        "Write target_acceptance = 0.99 under [nuts], or use",
        "Use",
    ),
    Wordings("a surrogate (simulations=...)", "a surrogate, with [simulations],", "a surrogate"),
    Wordings("reached max_seconds=", "reached max_seconds = ", "reached its limit in seconds of "),
    Wordings(", or by Model(constraint=...)", ", or by constraint under [model]", ""),
    Wordings("Model(..., workers=1)", "workers = 1 under [model]", "workers = 1 under [model] in the study file"),
    Wordings("with overwrite=True if the run has a directory", "with --overwrite", "from the start"),
    Wordings("overwrite=True", "--overwrite", "a new run"),
    Wordings(
        "Surrogate(nugget='learned')",
        'nugget = "learned" under [surrogate]',
        'nugget = "learned" under [surrogate] in the study file',
    ),
    Wordings(
        "nugget='learned'",
        'nugget = "learned" under [surrogate]',
        'nugget = "learned" under [surrogate] in the study file',
    ),
    Wordings(
        "Surrogate(kernel='matern32')",
        'kernel = "matern32" under [surrogate]',
        'kernel = "matern32" under [surrogate] in the study file',
    ),
)
"""Python within texts that reach a finding as plain strings, as those of a sampler do."""
