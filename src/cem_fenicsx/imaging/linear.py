"""The recipe of `monitor` and of `--linear`: one linear step from the reference, at one matrix product a frame."""

from dataclasses import fields, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.imaging.change_model import ChangeModel, on_own_nodes
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.experiment import Experiment, calibrated_model
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.inverse_model import Settings
from cem_fenicsx.imaging.objects.description import with_regions
from cem_fenicsx.instrument.calibration import Calibration
from cem_fenicsx.instrument.faults import Acquisition, Source
from cem_fenicsx.instrument.frames import Examined, ExaminedSeries, Frame, checked_frames, median_frame
from cem_fenicsx.instrument.noise import Noise
from cem_fenicsx.inverse.linear_map import LinearMap
from cem_fenicsx.inverse.priors import Matern
from cem_fenicsx.inverse.priors.smoothness import RandomField
from cem_fenicsx.inverse.robust import typical
from cem_fenicsx.inverse.verdict import Finding, judge
from cem_fenicsx.optim.outer import History, Status
from cem_fenicsx.runtime.parallel import single_threaded_blas

# The error of a frame's change under a named prior, as a share of the typical value and of each value. It is
# about the model's error times the change that such a prior expects, and far above any instrument's noise.
_FLOOR, _SHARE = 1e-2, 4e-2
# A linear step cannot tell contrasts apart beyond a factor of about 1000, and larger changes would overflow.
_MOST_LOG_CONTRAST, _WILDEST = 7.0, 1e3
# Missing values are predicted as if the model's error were this share of itself, or the image would fade beside a dead
# electrode.
_PREDICTION_ERROR = 0.5
_FEWEST_VALUES = 4
# A main change holds half of the variance of at least this many frames. Without one, what is unexplained counts as
# noise up to this relative size.
_FEW_FRAMES, _CLEAR_CHANGE = 8, 0.03
_IN_PHASE = "A linear image shows only the part of complex values along their common phase, and so no susceptivity."


class RelativeChanges:
    """Reduces frames to the few numbers from which their images of Δσ/σ follow. Serial.

    It uses only the relative changes y = v / v₀ − 1, in which each value's unit, gain and sign cancel.

    Args:
        model: The linear model.
        baseline: The (P, M) values v₀, with NaN or 0 for those that are not to be used.
        trust: The share of its weight that each of those keeps.
    """

    def __init__(self, model: ChangeModel, baseline: Array, trust: Array | float = 1.0) -> None:
        self.model, self._baseline = model, np.where(baseline == 0, np.nan, baseline)
        own, expected = (values.ravel()[model.map.errors.used] for values in (self._baseline, model.values))
        present = np.isfinite(own)
        require(
            present.sum() >= _FEWEST_VALUES,
            "The frames and their baseline have hardly a value in common that is not zero or missing. Check them.",
        )
        self.trust = np.zeros(len(own))
        self.trust[present] = _trust_in_baseline(own[present], expected[present])
        self.trust *= np.broadcast_to(trust, baseline.shape).ravel()[model.map.errors.used]

    def whitened(self, frames: Array) -> Array:
        """The (n, m) whitened relative changes of (n, P, M) frames. A frame that lacks most values is all NaN."""
        with np.errstate(all="ignore"):
            changes = np.clip(frames / self._baseline - 1, -_WILDEST, _WILDEST).reshape(len(frames), -1)
        enough = np.isfinite(changes[:, self.model.map.errors.used][:, self.trust > 0]).mean(axis=1) >= 0.25
        changes[~enough] = 0.0
        whitened = self.model.map.whitened(changes, self.trust, _PREDICTION_ERROR)
        whitened[~enough] = np.nan
        return whitened

    def amounts(self, frames: Array) -> np.ndarray:
        """(n, r) how much of each of the model's patterns (n, P, M) frames hold."""
        return (self.whitened(frames) @ self.model.map.patterns).astype(np.float32)

    def unexplained(self, frames: Array) -> float | None:
        """The share of the main change in (n, P, M) frames that no body makes; None if they hold little but noise."""
        changes, linear = self.whitened(frames), self.model.map
        changes = changes[np.isfinite(changes[:, 0])]
        if not changes.any():
            return None
        # The power method, from the largest change.
        main = changes[np.linalg.norm(changes, axis=1).argmax()]
        for _ in range(20):
            main = changes @ main @ changes
            main /= np.linalg.norm(main)
        total = np.vdot(changes, changes)
        if np.sum((changes @ main) ** 2) >= total / 2 and len(changes) >= _FEW_FRAMES:
            return float(np.sqrt(max(1 - np.sum((main @ linear.patterns) ** 2), 0)))
        rest, clear = (
            total - np.sum((changes @ linear.patterns) ** 2),
            _CLEAR_CHANGE * linear.errors.whitening.diagonal(),
        )
        return float(np.sqrt(rest / total)) if rest > len(changes) * clear @ clear else None


def _trust_in_baseline(baseline: Array, expected: Array) -> Array:
    """Less than 1 where a baseline is much smaller than the model expects, so that dividing by it inflates a change.

    Only what stands out counts, since each value may have a gain and a sign of its own. A small value whose sign
    is against nearly all others' has been carried through zero by an offset, and is left out.
    """
    ratios = baseline / expected
    logarithms = np.log(np.abs(ratios) / np.median(np.abs(ratios)))
    least = min(np.log(0.8), 3 * np.quantile(logarithms, 0.25))
    odd = (ratios > 0) != (np.median(ratios) > 0)
    turned = odd & (odd.mean() < 0.2) & (np.abs(expected) < np.median(np.abs(expected)))
    return np.where(turned, 0.0, np.exp(3 * np.minimum(logarithms - least, 0)))


class ChangeImaging:
    """Examines the frames of recordings under one protocol, and reduces them. Only making it is collective.

    Args:
        model: The forward model, as `on_own_nodes` gives it.
        body: The body with the image's mesh.
        conductivity: The uniform one in S/m about which to linearise.
        acquisition: What a setup says about the values.

    Attributes:
        changes: The relative changes from the baseline, once `refer_to` has been given one.
        findings: What is wrong with that baseline, and throughout the recording.
    """

    def __init__(
        self, model: ForwardModel, body: Body, conductivity: float, acquisition: Acquisition | None = None
    ) -> None:
        self.protocol = model.protocol
        self.model = ChangeModel.of(model, body, conductivity, model.contact_impedance)
        self._examiner = Experiment(model, Settings(), acquisition=acquisition, relative=True).examiner

    def refer_to(self, baseline: Array, sample: Array, source: Source) -> None:
        """From now on take changes from a (P, M) baseline, without the values that fail in (n, P, M) sample frames."""
        examiner, usable = self._examiner, np.isfinite(self.model.values)
        # This refuses a baseline that has nothing to examine.
        RelativeChanges(self.model, baseline + 0 * median_frame(sample))
        examiner.forget()
        examined = examiner.refer_to(examiner.examine_scene(np.where(usable, baseline, np.nan), source, "reference"))
        trust, lasting = examiner.lasting_faults(sample, usable)
        self.findings, frames = [*examined.findings, *lasting], np.where(trust > 0, examined.frames, np.nan)
        self.changes = RelativeChanges(self.model, frames[0], trust)
        examiner.refer_to(replace(examined, frames=frames))

    def examine(self, frames: Array) -> ExaminedSeries:
        """Examine the next (n, P, M) frames."""
        return self._examiner.examine(np.array(frames, float))


class LinearDifference:
    """Images the change from a reference by one linear step.

    It is as fast as a matrix product, and blurs objects and loses contrast. By default it is the step of `monitor`:
    the model's error sets its weight, and σ is the background times exp(Δσ/σ). The frames are examined as those of
    `reconstruct` are, and failing values are left out.

    Args:
        model: The forward model, with the body and the protocol.
        reference: The (P, M) data of the body at rest, or (n, P, M) repeats of them.
        prior: A `Matern` or `Gaussian` prior, under which the step is then the first of Gauss–Newton.
        noise: Known levels of noise. They also choose that step, and take the place of the model's error in it.

    Attributes:
        background: The homogeneous conductivity of the reference, in S/m.
        status: The word `"converged"`, or why an image of the last call is not to be trusted.
        warnings: Sentences on what is doubtful in the reference, or was left out in the last call.

    Example:
        >>> body = cem.disc(0.1, electrodes=8, electrode_width=0.02, mesh_size=0.02)
        >>> model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8))
        >>> image = cem.LinearDifference(model, reference=model.solve(1.0))
        >>> bool(image(model.solve(1.05)).mean() > image.background)
        True
    """

    def __init__(
        self, model: ForwardModel, reference: ArrayLike, *, prior: RandomField | None = None, noise: Noise | None = None
    ) -> None:
        require(reference is not None, "Linear difference imaging needs a reference frame.")
        require(prior is None or isinstance(prior, RandomField), "Linear imaging needs a Matérn or Gaussian prior.")
        require(prior is None or not prior.outlines, "A linear image has no outlines. Use `reconstruct`.")
        settings = Settings.of(prior=prior, noise=noise)
        used = self._used_settings(settings)
        unused = [
            f"[{table}] {entry.name}"
            for table, given in (("prior", prior), ("noise", noise))
            for entry in (fields(given) if given else ())
            if entry.name not in used and not np.array_equal(getattr(given, entry.name), entry.default)  # type: ignore[arg-type]
        ]
        doubts = [Finding(f"A linear image does not use {', '.join(unused)}.")] * bool(unused)
        self._prepare(Experiment(model, settings, reference), doubts)
        judge(self._doubts).log()

    @staticmethod
    def _used_settings(settings: Settings) -> set[str]:
        """The keys of the prior and of the noise that a linear image uses under these settings."""
        named, given = isinstance(settings.prior, RandomField), settings.noise.given
        used = {"absolute", "relative", "covariance", *["model_error"] * given, *["floor"] * (named or given)}
        used |= {"loss"} if settings.noise.loss == "squares" else set()
        keys = {"kind", "mean", "deviation", "length", "weight", "nugget", "barrier", "lower", "upper", "unknown"}
        return used | keys if named else used

    @classmethod
    def _of(cls, experiment: Experiment) -> Self:
        """The linear step of an experiment that has a reference."""
        linear = cls.__new__(cls)
        linear._prepare(experiment, [])
        return linear

    def _prepare(self, experiment: Experiment, doubts: list[Finding]) -> None:
        assert experiment.reference is not None
        model, prior, noise = experiment.model, experiment.settings.prior, experiment.settings.noise
        self._experiment, self._doubts = experiment, [*experiment.reference.findings, *doubts]
        self.status, self.warnings = judge(self._doubts)
        self._reference = reference = Frame.of(experiment.reference.frames, model.protocol, "reference").values
        named = isinstance(prior, RandomField) or noise.given
        if not noise.given:
            noise = Noise(absolute=_FLOOR * typical(reference), relative=_SHARE, floor=noise.floor, model_error=0.0)
        settings = Settings(
            prior=replace(prior, outlines=False) if isinstance(prior, RandomField) else Matern(),
            noise=replace(noise, loss="squares"),
            calibration=Calibration(contacts="homogeneous", drift=False, electrodes="fixed", background="uniform"),
            dense_jacobian=True,
        )
        self.inverse = inverse = calibrated_model(model, reference, settings)
        fit = inverse.reference_fit
        assert fit is not None
        self.background, self._changes = fit.conductivity, None
        with single_threaded_blas():
            if named:
                # The map is made once, and its Hessian needs few rows.
                inverse.storage = "reduced"
                problem = FrameProblem(inverse, reference)
                self._map, self._transform = LinearMap.of_field(problem.posed), problem.parametrisation
                self._bounds = problem.stages[0].bounds
            else:
                own = ChangeModel.of(
                    on_own_nodes(model, model.protocol), model.body, fit.conductivity, fit.contact_impedance
                )
                self._changes = RelativeChanges(own, reference)
                self._basis = own.basis(inverse.field.points[:, : own.mesh.dimension]).astype(np.float32)

    def __call__(self, frames: ArrayLike) -> Array:
        """Image one (P, M) frame, or (n, P, M) frames at once. Collective.

        The result is the conductivity in S/m at this rank's dofs, with shape (dofs,) or (n, dofs).
        """
        examined = self._experiment.examiner.examine(checked_frames(frames, self.inverse.model.protocol, "frames"))
        findings = [*self._doubts, *(examined.summarised() if np.ndim(frames) == 3 else examined.findings.get(0, ()))]
        self.status, self.warnings = judge(findings).log(known=self.warnings)
        images = self._images(examined.frames)
        return images if np.ndim(frames) == 3 else images[0]

    def _images(self, frames: Array) -> Array:
        if self._changes is None:
            whitened = self._map.whitened((frames - self._reference).reshape(len(frames), -1))
            unknowns = whitened @ self._map.patterns @ self._map.unknowns.T + self._transform.centre
            return self._transform.coefficient(self._bounds.prox(unknowns))
        amounts = self._changes.amounts(frames)
        require(np.isfinite(amounts).all(), "A frame lacks most of the reference's values. Measure both alike.")
        images = amounts @ self._basis
        np.exp(np.clip(images, -_MOST_LOG_CONTRAST, _MOST_LOG_CONTRAST, out=images), out=images)
        return np.multiply(images, self.background, dtype=np.float64)

    def _estimate(self, examined: Examined, notes: list[str]) -> Estimate:
        """The image of an examined frame. It has no fit, since no model is solved."""
        values, field = Frame.of(examined.frames, self.inverse.model.protocol, "data").values, self.inverse.field
        frames = self._experiment.examiner.examine(values[None].copy()).frames
        estimate = Estimate(
            conductivity=self._images(frames)[0],
            surroundings=np.full(field.size, self.background),
            background=self.background,
            data=values,
            fit=np.full_like(values, np.nan),
            history=History(status=Status.CONVERGED),
            body=self.inverse.model.body,
            unexplained_change=self._changes.unexplained(frames) if self._changes else None,
            notes=(*notes, *[_IN_PHASE] * (examined.phasors is not None)),
        )
        return with_regions(field, estimate)
