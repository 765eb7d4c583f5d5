"""The verdict on data and on their image: what is wrong, what is doubtful, and the line of the setup that mends it."""

from cem_fenicsx.workflow.verdict.diagnostics import Diagnostics
from cem_fenicsx.workflow.verdict.findings import UNTRUSTED, Diagnosis, Finding

__all__ = ["UNTRUSTED", "Diagnosis", "Diagnostics", "Finding"]
