"""The calibration on a reference: as a uniform body, with moved electrodes, or with an uneven background.

The reference's image under total variation becomes the background if it explains the reference and is uneven enough.
Variation with the depth below the wall does not count, since a wrong size of the electrodes mimics it.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.inverse_model import InverseModel, Settings
from cem_fenicsx.imaging.objects.model import ObjectModel
from cem_fenicsx.instrument.background import BackgroundFit
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.instrument.reciprocity import reciprocity_error
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.priors import TotalVariation
from cem_fenicsx.runtime.parallel import global_sum, on_root, single_threaded_blas

# A reference that the fixed electrodes explain to this share corrects the model well enough.
_GOOD_FIT = 0.005
# A uniform tank's reference fits a uniform model to within this share, and any reference fits its own image.
_FITS = 0.025
# The least standard deviation of log σ. Errors of the geometry mimic less, and the offset makes up for less.
_UNEVEN = 0.15
_LAYERS = 12


def calibrated_model(model: ForwardModel, reference: ArrayLike | None, settings: Settings) -> InverseModel:
    """The inverse model, calibrated on a (P, M) reference or its (n, P, M) repeats, if there is one. Collective."""
    inverse = InverseModel(model, settings)
    if reference is not None:
        inverse.reference = Frame.of(reference, model.protocol, "reference")
        with single_threaded_blas():
            inverse.reference_fit = _fit(inverse, inverse.reference.values)
    return inverse


def _fit(inverse: InverseModel, values: Array) -> BackgroundFit:
    """The body without objects that explains (P, M) values."""
    model, calibration = inverse.model, inverse.settings.calibration
    fit, moving, broken = calibration.fit(model, values), None, 0.0
    if fit.residual > _GOOD_FIT:
        # No place of an electrode and no conductivity explains what breaks reciprocity.
        broken = on_root(model.comm, lambda: reciprocity_error(model.protocol, values) or 0.0)
    if fit.residual > max(_GOOD_FIT, 3 * broken) and (moving := calibration.moving_copy(model)):
        fit = fit.with_motion(moving, if_worthwhile=True)
    allowed, moves = min(fit.residual / 2, _FITS), calibration.electrodes == "fitted"
    # This pair asks for the share that is left of the reference, which lies below one number everywhere.
    divided_out = calibration.correction == "ratio" and isinstance(inverse.settings.prior.upper, str)
    if calibration.background == "auto" and not divided_out and fit.residual > _FITS and broken < allowed:
        image = _uneven_image(inverse, values)
        if image is not None and image.relative_misfit < allowed:
            fit = calibration.fit(model, values, image.conductivity / inverse.field.median(image.conductivity))
    if moves and "motion" not in fit.posterior and (moving := moving or calibration.moving_copy(model)):
        fit = fit.with_motion(moving)
    return fit


def _variation(field: Field, values: Array) -> float:
    return float(np.sqrt(field.mean((values - field.mean(values)) ** 2)))


def _across_layers(field: Field, values: Array) -> Array:
    """Nodal values less their mean at each depth below the wall, which a wrong size of the electrodes mimics."""
    depths = KDTree(np.concatenate(field.comm.allgather(field.points[field.areas > 0]))).query(field.points)[0]
    layers = (_LAYERS * np.sqrt(depths / max(field.comm.allgather(depths.max(initial=1e-300))))).round().astype(int)
    sums = global_sum(field.comm, [np.bincount(layers, w * field.volumes, _LAYERS + 1) for w in (values, 1.0)])
    return values - sums[0, layers] / sums[1, layers]


def _uneven_image(inverse: InverseModel, values: Array) -> Estimate | None:
    """The image of a reference under total variation, if it is plainly uneven."""
    field, calibration = inverse.field, replace(inverse.settings.calibration, drift=False)
    settings = Settings(prior=TotalVariation(), calibration=calibration, dense_jacobian=inverse.settings.dense_jacobian)
    fixed = replace(settings, calibration=replace(calibration, electrodes="fixed"))
    problem = FrameProblem(InverseModel(inverse.model, fixed), values)
    if ObjectModel.suits(problem.frame):
        # A smooth image costs far less, and clears most references.
        model = ObjectModel(problem.frame, problem.posterior)
        if _variation(field, model.fit(model.with_waves(model.uniform)).waves) < _UNEVEN / 2:
            return None
    # Shifts and an uneven wall mimic each other, so both are fitted only on request.
    fitted = calibration.electrodes == "fitted"
    image = (FrameProblem(InverseModel(inverse.model, settings), values) if fitted else problem).solve()
    heights = np.log(image.conductivity)
    uneven = _variation(field, heights) > _UNEVEN and _variation(field, _across_layers(field, heights)) > _UNEVEN / 2
    return image if uneven else None
