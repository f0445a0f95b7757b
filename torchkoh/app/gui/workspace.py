"""What outlives a reload of the page."""

import shutil

from torchkoh.app.gui.form import Form
from torchkoh.app.gui.job import Job


class Workspace:
    """The form, the step that is open, and the latest calibration. All of a browser's tabs share it."""

    def __init__(self, form: Form) -> None:
        self.form, self.step = form, "Data"
        self.job: Job | None = None

    def start(self) -> None:
        """Calibrate the form's study, in place of the latest calibration."""
        job = Job(self.form)
        self.close()
        self.job = job

    def close(self) -> None:
        if self.job is not None:
            self.job.kill()
            shutil.rmtree(self.job.folder, ignore_errors=True)
            self.job = None
