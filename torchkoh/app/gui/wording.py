"""The library's remedies, in the page's terms."""

_SPELLINGS = {
    "State decimal='.' or decimal=',' (see read_table).": "Choose the decimal mark below, and read it again.",
    "discrepancy=True": "“The model may be off” under Options",
    "noise=...": "the measurement error under Options",
    "simulations=...": "a table of runs",
    "outputs=[...]": "the roles under Data",
    "Model(inputs=[...])": "the roles under Data",
    "NOT CONVERGED: do not rely on this result.": "The calibration has not converged.",
}


def reword(text: str) -> str:
    for python, page in _SPELLINGS.items():
        text = text.replace(python, page)
    return text
