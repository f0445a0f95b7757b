"""The library's errors name Python's arguments. Here they become keys of the study file, and fields of the page."""

import re

_STUDY_PHRASES = {
    "overwrite=True": "--overwrite",
    "retry_failed=True": "`torchkoh simulate --retry-failed`",
    "Use another directory.": "Move or delete that folder, or give the study another directory.",
    "Model(inputs=[...])": "model.inputs",
    "outputs=[...]": "model.outputs",
    "observe=...": "model.observe",
    "time=...": "model.time",
    "Calibration(..., group=...)": "the key group",
    "group=;": "the key group;",
    "simulations=...": "[simulations]",
    "noise=...": "sd under [noise]",
    "True or False": "true or false",
    " (see read_table)": " beside the file's name",
    "give a list of tables": "give a list of files",
    ", or convert the column of read_table with pandas.to_datetime(column, dayfirst=True or False)": "",
    "the column of values))": "the column of values])",
    "read_table(long=(": "(long = [",
    "result.as_prior": "an earlier result",
    "torchkoh.simulate": "`torchkoh simulate`",
    "with simulations=100": "with simulations = 100",
    "Calibration(..., simulations=": "Calibration(..., simulations = ",
    "torchkoh.Uniform": "Uniform",
    "Hierarchical(log=True)": "Hierarchical(..., log=true)",
}
_TABLES = "Model|Surrogate|Discrepancy|Noise|NUTS|VBMC|Emcee"
_CALL = re.compile(rf"\b({_TABLES}|Calibration|run)\((?:\.\.\., )?(\w+ ?=[^()]*)\)")
_FIELD = re.compile(rf"\b({_TABLES})'s (\w+)")
_KEYWORD = re.compile(r"""(?<![\w'"(])(\w+)=(?:'([^']*)'|(True|False)\b|(?="))""")
_BARE_KEYWORD = re.compile(r"\b(sheet|columns|separator|skip|simulations)=(?=[ ,.])")


def _keys(call: re.Match[str]) -> str:
    table, arguments = call[1].lower(), call[2]
    if arguments.endswith("=..."):
        return f"{table}.{arguments.removesuffix('=...')}"
    return arguments if table == "calibration" else f"{arguments} under [{table}]"


def _assignment(keyword: re.Match[str]) -> str:
    return f"{keyword[1]} = " + ((keyword[3] or "").lower() if keyword[2] is None else f'"{keyword[2]}"')


def for_study(text: str) -> str:
    for python, study in _STUDY_PHRASES.items():
        text = text.replace(python, study)
    text = re.sub(r"\((long = .*?\])\)", r"\1", text)
    text = _FIELD.sub(lambda field: f"{field[1].lower()}.{field[2]}", _CALL.sub(_keys, text))
    return _BARE_KEYWORD.sub(r"the key \1", _KEYWORD.sub(_assignment, text))


_READING = "under “Was the file read wrongly”"
_PAGE_PATTERNS = {
    r"State decimal='\.' or decimal=',' \(see read_table\)": f"Choose the decimal mark {_READING}",
    r"Pass sheet= \(see read_table\)": f"Name the sheet, or make each a specimen, {_READING}",
    r"in the file or with columns= \(see read_table\)": "in the file",
    r"state separator=": f"choose the separator {_READING}",
    r"with skip=\.": "with “Lines to skip”.",
    r"Pass skip=(\d+) for labels, or columns=.*": r"Set “Lines to skip” to \1 for labels, or add a header for a row.",
    r", or convert the column of read_table with .*?\)": "",
    r"use read_table\(long=.*?\)\)": f"name its two columns {_READING}",
    r"discrepancy=True": "“The model may be off” under Options",
    r"noise=\.\.\.": "the measurement error under Options",
    r"simulations=\.\.\.": "a table of runs",
    r"Calibration\(\.\.\., simulations=\d+\)": "“Is the model slow?” under Options",
    r"""(?:run\()?method=['"]vbmc['"]\)?""": "the method VBMC",
    r"(?<=surrogate with )simulations=\d+": "“Is the model slow?” under Options",
    r"method='auto'": "the method “Automatic”",
    r"outputs=\[\.\.\.\]|Model\(inputs=\[\.\.\.\]\)": "the roles under Data",
    r"observe=\.\.\.": "their formulas under Model",
    r"time=\.\.\.": "“The time is” under Model",
    r"Calibration\(\.\.\., group=\.\.\.\)|group='specimen'|group=(?=;)": "the role “Specimen” under Data",
    r"with origin='group'": "with “Count the times” under Data",
    r"Hierarchical\(log=True\)": "the prior “In a range of magnitudes”",
    r"remove its transform": "turn off “Use the logarithm” under Options",
    r"Remove autocorrelated": "Turn off “The error drifts” under Options",
    r"Use device='cpu'": "Compute on the processor",
    r"NOT CONVERGED: do not rely on this result\.": "The calibration has not converged.",
}


def for_page(text: str) -> str:
    """What the page has no field for is given as a key of the study, which can be downloaded."""
    for python, page in _PAGE_PATTERNS.items():
        text = re.sub(python, page, text)
    in_study = for_study(text)
    return text if in_study == text else f"{in_study} (Such keys go in the study, which “Run” lets you download.)"
