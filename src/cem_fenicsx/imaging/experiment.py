"""What all frames of one body share: the model, the settings, the reference and the calibration on it."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import naming, require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.pairs import measure_pairs
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.inverse_model import InverseModel, Settings
from cem_fenicsx.imaging.objects.model import ObjectModel
from cem_fenicsx.instrument.calibration import BackgroundFit
from cem_fenicsx.instrument.examination import Examiner
from cem_fenicsx.instrument.faults import Acquisition, Source, misfit
from cem_fenicsx.instrument.frames import Examined, Frame
from cem_fenicsx.instrument.reciprocity import reciprocity_error
from cem_fenicsx.instrument.tall import tall_body
from cem_fenicsx.instrument.unevenness import Sensitivities, Unevenness
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.priors import TotalVariation
from cem_fenicsx.inverse.verdict import Finding, judge
from cem_fenicsx.runtime.parallel import global_sum, on_root, single_threaded_blas

_ARRAY = Source()
# A reference that the fixed electrodes explain to this share corrects the model well enough.
_GOOD_FIT = 0.005
# A uniform tank's reference fits a uniform model to within this share, and any reference fits its own image.
_FITS = 0.025
# The least standard deviation of log σ. Errors of the geometry mimic less, and the offset makes up for less.
_UNEVEN = 0.15
_LAYERS = 12


class Experiment:
    """The start of every command: it examines frames, and poses their problems. It is collective.

    Args:
        model: The forward model.
        settings: The method.
        reference: A (P, M) frame of the body at rest, or (n, P, M) repeats of it.
        source: Where that comes from.
        acquisition: What a setup says about the values.
        relative: Whether only relative changes are imaged, so that the values' gains, signs and units do not matter.
        differential: Whether the reference is meant to hold objects too, as one at another frequency does.

    Attributes:
        examiner: Examines the frames of a series or a stream, on one rank.
    """

    def __init__(
        self,
        model: ForwardModel,
        settings: Settings,
        reference: ArrayLike | None = None,
        source: Source = _ARRAY,
        acquisition: Acquisition | None = None,
        *,
        relative: bool = False,
        differential: bool = False,
    ) -> None:
        require(isinstance(model, ForwardModel), f"The model must be a ForwardModel, not {type(model).__name__}.")
        self.model, self.settings = model, settings
        gains, acquisition = settings.calibration.correction == "ratio", acquisition or Acquisition()
        self._unevenness: Unevenness | None = None
        with single_threaded_blas():
            self.examiner = examiner = Examiner(model, settings.noise, acquisition, gains=gains, relative=relative)
            can_check = on_root(model.comm, lambda: examiner.screen.can_check)
            if not can_check and (body := model.comm.bcast(Sensitivities.of(model))):
                changes = measure_pairs(model.protocol, np.vstack([body.by_node, body.by_contact]).T)
                examiner.screen.allow_only(np.moveaxis(changes, 2, 0))
        if reference is not None:
            self.refer_to(reference, source, differential=differential)

    def refer_to(self, reference: ArrayLike, source: Source, *, differential: bool = False) -> Examined:
        """Examine the reference of an experiment that has had none, and judge frames by it from now on."""
        with single_threaded_blas(), naming(source.name):
            examined = on_root(self.model.comm, lambda: self.examiner.examine_scene(reference, source, "reference"))
            body = Sensitivities.of(self.model)
            found = on_root(self.model.comm, lambda: self._object_in(examined, body)) * (not differential)
            return self.examiner.refer_to(replace(examined, findings=(*examined.findings, *found)))

    @property
    def reference(self) -> Examined | None:
        """The examined reference, if there is one."""
        return self.examiner.reference

    @cached_property
    def inverse(self) -> InverseModel:
        """The model with its calibration on the reference."""
        with naming(self.reference and self.reference.name):
            return calibrated_model(self.model, self.reference.frames if self.reference else None, self.settings)

    def examine(self, data: ArrayLike, source: Source = _ARRAY) -> Examined:
        """Examine a (P, M) frame or (n, P, M) repeats of it, and log the findings."""
        with single_threaded_blas():
            examined = on_root(self.model.comm, lambda: self.examiner.examine_scene(data, source, "data"))
            values, findings = self._mean(examined), examined.findings
            if self.reference is None:
                # A reference cancels most of what a flat model gets wrong.
                findings += tuple(tall_body(self.model, values, self.examiner.expected))
            elif not examined.dry and not any(finding.fault for finding in findings):
                findings += on_root(self.model.comm, lambda: self._reversal(values, source.name or "The data"))
        judge(findings).log()
        return replace(examined, findings=findings)

    def spoilt(self, frames: np.ndarray, *, repeats: bool = False) -> dict[int, str]:
        """Why some (n, P, M) frames of a series, or `repeats`, are to be left out. If all share a fault, none is."""
        find = self.examiner.unlike_repeats if repeats else self.examiner.spoilt_frames
        with single_threaded_blas():
            return on_root(self.model.comm, lambda: find(self.examiner.signed(frames)))

    def under(self, settings: Settings) -> "Experiment":
        """The experiment with other settings for the inversion. It examines frames as this one does."""
        other = copy(self)
        other.settings = settings
        vars(other).pop("inverse", None)
        return other

    def problem(self, examined: Examined, start: Array | None = None) -> FrameProblem:
        """The posterior of a frame's pixels, for a solver that starts from the conductivity `start` if there is one."""
        with single_threaded_blas():
            return FrameProblem(self.inverse, examined.frames, start, dry=examined.dry)

    def _mean(self, examined: Examined) -> Array:
        return Frame.of(examined.frames, self.model.protocol, "data").values

    def _object_in(self, reference: Examined, body: Sensitivities | None) -> tuple[Finding, ...]:
        if body is None or any(finding.fault for finding in reference.findings):
            return ()
        values = self._mean(reference)
        self._unevenness = Unevenness(self.model, body, np.isfinite(values))
        if (point := self._unevenness.object_in(values)) is None:
            return ()
        place = ", ".join(f"{coordinate:.2g}" for coordinate in point.round(4))
        text = (
            f"An object lies near ({place}) m, and an image may show its opposite there. "
            "Measure a reference without objects."
        )
        subject = f"{reference.name or 'The reference'} is not of a homogeneous body."
        return (Finding(text, subject=subject, kind="object"),)

    def _reversal(self, values: Array, name: str) -> tuple[Finding, ...]:
        assert self.reference is not None
        rest = self._mean(self.reference)
        if self._unevenness is None or not self._unevenness.reversed(values, rest):
            return ()
        own, other = (100 * misfit(frame, self.examiner.expected) for frame in (values, rest))
        text = (
            f"{name}: a homogeneous body fits this better ({own:.2g} %) than it fits the reference ({other:.2g} %), "
            "so the two may be swapped, which inverts the objects. The reference is the frame without objects."
        )
        return (Finding(text),)


def calibrated_model(model: ForwardModel, reference: ArrayLike | None, settings: Settings) -> InverseModel:
    """The inverse model, calibrated on a (P, M) reference or its (n, P, M) repeats, if there is one. Collective."""
    inverse = InverseModel(model, settings)
    if reference is not None:
        inverse.reference = Frame.of(reference, model.protocol, "reference")
        with single_threaded_blas():
            inverse.reference_fit = _fit(inverse, inverse.reference.values)
    return inverse


def _fit(inverse: InverseModel, values: Array) -> BackgroundFit:
    """The body without objects that explains (P, M) values: uniform, with moved electrodes, or uneven.

    Their image under total variation becomes the background if it explains them and is uneven enough. Variation with
    the depth below the wall does not count, since a wrong size of the electrodes mimics it.
    """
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
