"""The image of a reference that is not uniform, in front of which the objects then stand."""

import logging
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from cem_fenicsx.imaging.frame_problem import Backdrop, FrameProblem
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.imaging.objects.comparison import Comparison
from cem_fenicsx.imaging.objects.fit import fit_scene
from cem_fenicsx.imaging.objects.scene import Scene, Stage
from cem_fenicsx.imaging.settings import Settings
from cem_fenicsx.instrument import contacts
from cem_fenicsx.instrument.homogeneous import HomogeneousFit
from cem_fenicsx.instrument.redundancy import reciprocity_error
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.priors import Auto, TotalVariation
from cem_fenicsx.parallel import Array, global_sum, on_root

logger = logging.getLogger(__name__)

# A uniform body leaves less of a uniform reference, and a reference's own image leaves less of any.
_FITS = 0.025
# The least standard deviation of log σ. Errors of the geometry mimic less, and the offset makes up for less.
_UNEVEN = 0.15
_LAYERS = 12

_found: WeakKeyDictionary[InverseModel, Backdrop | None] = WeakKeyDictionary()


def backdrop_of(inverse: InverseModel) -> Backdrop | None:
    """The reference's image under total variation, if the default prior finds it plainly uneven. Collective."""
    if inverse not in _found:
        _found[inverse] = _find(inverse)
    return _found[inverse]


def _variation(field: Field, values: Array) -> float:
    return float(np.sqrt(field.mean((values - field.mean(values)) ** 2)))


def _across_layers(field: Field, values: Array) -> Array:
    """Nodal values less their mean at each depth below the wall, which a wrong size of the electrodes mimics."""
    depths = KDTree(np.concatenate(field.comm.allgather(field.points[field.areas > 0]))).query(field.points)[0]
    layers = (_LAYERS * np.sqrt(depths / max(field.comm.allgather(depths.max(initial=1e-300))))).round().astype(int)
    sums = global_sum(field.comm, [np.bincount(layers, w * field.volumes, _LAYERS + 1) for w in (values, 1.0)])
    return values - sums[0, layers] / sums[1, layers]


def _find(inverse: InverseModel) -> Backdrop | None:
    model, field, settings, fit = inverse.model, inverse.field, inverse.settings, inverse.reference_fit
    plain = settings.prior == Auto() and settings.calibration.correction == "difference" and inverse.dense
    plain = plain and settings.calibration.electrodes != "fitted"
    if not plain or fit is None or inverse.reference is None or fit.residual < _FITS:
        return None
    values = inverse.reference.values
    if on_root(model.comm, lambda: reciprocity_error(model.protocol, values) or 0.0) > min(fit.residual / 2, _FITS):
        return None
    absolute = InverseModel(
        model, None, Settings(prior=TotalVariation(), calibration=replace(settings.calibration, electrodes="fixed"))
    )
    problem = FrameProblem(absolute, values)
    comparison = Comparison(problem.misfit, field, problem.parametrisation, problem.start)
    stage = Stage(comparison)
    smooth = stage.image(fit_scene(stage, stage.uneven(Scene((), comparison.sides))).scene)
    logger.debug("A smooth image of the reference varies by %.2g in log σ.", _variation(field, smooth))
    if _variation(field, smooth) < _UNEVEN / 2:
        return None
    image = problem.estimate(absolute.settings.solver.solve(problem.stages, problem.start).x)
    if image.report["relative_misfit"] > min(_FITS, fit.residual / 2):
        return None
    heights = np.log(image.conductivity)
    if _variation(field, heights) < _UNEVEN or _variation(field, _across_layers(field, heights)) < _UNEVEN / 2:
        return None
    conductivities, volumes = (np.concatenate(model.comm.allgather(a)) for a in (image.conductivity, field.volumes))
    median = float(np.quantile(conductivities, 0.5, weights=volumes, method="inverted_cdf"))
    impedance, unknowns = np.array(image.report["contact_impedance"]), None
    if fit.contact_unknowns is not None:
        # The lengths are linear in the exponential of the unknowns.
        one, two = contacts.lengths(model, 0.0), contacts.lengths(model, np.log(2))
        unknowns = np.clip(np.log(1 + (median * impedance - one) / (two - one)), contacts.LOWER, contacts.UPPER)
        impedance = contacts.lengths(model, unknowns) / median
    data = model.protocol.measure(model.solution(image.conductivity, impedance).transfer)
    fit = HomogeneousFit(median, impedance, unknowns, data, image.report["relative_misfit"])
    return Backdrop(fit, image.conductivity / median)
