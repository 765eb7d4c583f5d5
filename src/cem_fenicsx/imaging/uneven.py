"""The image of a body that is no few objects in a uniform one, as a real trunk is."""

from dataclasses import replace

from numpy.typing import ArrayLike

from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.inverse.priors import Auto, TotalVariation

# In units of the noise. A right model leaves 1 ± 1/√(2n) for n values, so this is five deviations more for 50.
_UNEXPLAINED = 1.5


def as_uneven(inverse: InverseModel, data: ArrayLike, pixels: Estimate) -> tuple[FrameProblem, Estimate] | None:
    """The problem and the image under total variation, if the automatic prior's `pixels` miss the data. Collective.

    This applies where neither a contact nor a reference takes up what surrounds each electrode, such as a tree's ribs
    and the depth of its nails. Outlines would break apart and grow spikes to explain that.
    """
    settings, prior, noise = inverse.settings, inverse.settings.prior, inverse.settings.noise
    if inverse.model.body.has_contacts or inverse.reference is not None or settings.parametrisation:
        return None
    kept = {name: getattr(prior, name) for name in ("lower", "upper", "susceptivity")}
    if not isinstance(prior, Auto) or not prior.outlines or (left := pixels.misfits_over_noise[0]) < _UNEXPLAINED:
        return None
    reason = f"A few objects leave {left:.2g} times the noise, so the body is imaged as uneven, by total variation."
    reason += " That has its own weight, and no sparsity."
    if not noise.given and noise.model_error == 1:
        noise = replace(noise, model_error=left)
        reason += " The allowance for errors of the model is raised by that factor."
    settings = replace(settings, prior=TotalVariation(**kept), noise=noise)
    problem = FrameProblem(InverseModel(inverse.model, settings), data)
    return problem, replace(problem.solve(), kind="piecewise-constant", reason=reason)
