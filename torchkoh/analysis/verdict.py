"""The plain answer to "can this be trusted, and if not, what should I do?"."""

import textwrap
from dataclasses import dataclass

from torchkoh.analysis.assumed_bias import bias_findings
from torchkoh.analysis.identifiability import identifiability_findings
from torchkoh.analysis.leave_one_out import predictive_findings
from torchkoh.analysis.misfit import misfit_findings
from torchkoh.analysis.separate_modes import mode_findings
from torchkoh.analysis.surrogate_checks import surrogate_findings, surrogate_first
from torchkoh.analysis.variance_shares import typical_shares
from torchkoh.findings import Finding, caution
from torchkoh.inference.fit import Fit, remembered

_LEVELS = ("problem", "caution", "note")


@dataclass(frozen=True, repr=False)
class Verdict:
    """Whether a result can be trusted.

    Attributes:
        findings: The gravest first. Each has a `level` ("problem", "caution" or "note") and a `text`, and for
            programs a `code` and `facts`.
    """

    findings: tuple[Finding, ...]

    @property
    def level(self) -> str:
        """The gravest level among the findings, or "good" if there are only notes."""
        return next((finding.level for finding in self.findings if finding.level != "note"), "good")

    @property
    def trustworthy(self) -> bool:
        """Whether no check found a problem. There may still be cautions."""
        return self.level != "problem"

    @property
    def headline(self) -> str:
        return {
            "problem": "Do not trust this result yet.",
            "caution": "This result can be used, with care.",
            "good": "This result can be trusted as far as the checks can see: the sampler converged, and no misfit was "
            "found. An error that the parameters can mimic would not show.",
        }[self.level]

    def __repr__(self) -> str:
        items = (f"- {finding.level.capitalize()}: {finding.text}" for finding in self.findings)
        wrapped = (
            textwrap.fill(item, 110, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
            for item in items
        )
        return "\n".join([self.headline, *wrapped])


def judge(fit: Fit) -> Verdict:
    return Verdict(tuple(finding.worded_for(fit.audience) for finding in surrogate_first(fit, _findings(fit))))


@remembered
def _findings(fit: Fit) -> list[Finding]:
    """Draws that have not converged say nothing of the model, so only the warnings are given then.

    Nor do residuals under a surrogate that is at fault, and its remedy comes first.
    """
    findings = list(fit.findings)
    if fit.converged:
        if fit.posterior.evaluable:
            if fit.posterior.emulator is not None:
                findings += surrogate_findings(fit, typical_shares(fit)["surrogate"])
            if all(finding.level != "problem" for finding in findings):
                findings += (misfits := misfit_findings(fit))
                findings += predictive_findings(fit) if all(finding.level == "note" for finding in misfits) else []
        else:
            findings.append(
                caution(
                    "unchecked", f"The fit to the measurements was not checked: that needs {fit.posterior.lacking}."
                )
            )
        findings += mode_findings(fit)
        explained = [name for finding in findings for name in finding.facts.get("explains", ())]
        findings += identifiability_findings(fit, explained)
    findings += bias_findings(fit)
    return sorted(findings, key=lambda finding: _LEVELS.index(finding.level))
