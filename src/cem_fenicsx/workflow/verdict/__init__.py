"""The verdict on data and on their image: what is wrong, what is doubtful, and the line of the setup that mends it."""

from cem_fenicsx.workflow.verdict.findings import UNTRUSTED, Admitted, Finding
from cem_fenicsx.workflow.verdict.judge import Judge

__all__ = ["UNTRUSTED", "Admitted", "Finding", "Judge"]
