"""The study as a download: its file, and all that the file names."""

import io
import zipfile
from typing import Any

import tomli_w

from torchkoh.app.gui.form import Form


def study_files(form: Form, study: dict[str, Any]) -> dict[str, bytes]:
    """The study file and its tables, by name."""
    text = "# Run this study with: torchkoh run study.toml\n" + tomli_w.dumps(study)
    tables = [upload.path for upload in (form.measurements, form.runs) if "file" in study.get(upload.key, {})]
    return {"study.toml": text.encode(), **{path.name: path.read_bytes() for path in tables}}


def study_archive(form: Form) -> bytes:
    """A zip file whose study runs wherever it is unpacked."""
    study, content = form.study(), io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        if form.model_file and "file" in study["model"]:
            study["model"]["file"] = f"model/{form.model_file.path.name}"
            for source in form.model_file.sources():
                archive.write(form.model_file.path.parent / source, f"model/{source.as_posix()}")
        for name, file in study_files(form, study).items():
            archive.writestr(name, file)
    return content.getvalue()
