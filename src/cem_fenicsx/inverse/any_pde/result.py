"""What `invert` and `minimise` return."""

from dataclasses import dataclass, field
from typing import Any

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.outer import Status


@dataclass(frozen=True, eq=False)
class PDEResult:
    """The outcome of `invert` or `minimise`.

    Attributes:
        parameter: The function that was found, in the space of the model's parameter, or a list as that is.
        fit: The data that the model gives for it.
        objective: The value of the objective at each iterate.
        status: `"converged"`, or why the solver stopped and what to do about it. It starts with
            `"not to be trusted"` if the parameter does not explain the data.
        warnings: What is wrong or doubtful, in whole sentences.
        standard_deviation: That of `parameter`, and in its form, after `uncertainty=True` or with few parameters.
        parameters: Those of the parametrisations, one after another, if there are any.
        parameter_covariance: Their covariance, wherever there is a `standard_deviation`.
    """

    parameter: Any
    fit: Array = field(repr=False)
    objective: list[float] = field(repr=False)
    status: str
    warnings: list[str] = field(default_factory=list)
    standard_deviation: Any = field(default=None, repr=False)
    parameters: Array | None = None
    parameter_covariance: Array | None = field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        """Whether the solver converged, to a parameter that explains any data. If not, `status` says why."""
        return self.status == Status.CONVERGED
