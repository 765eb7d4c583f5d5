"""The way from the real image of a complex frame to its admittivity."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.imaging.admittivity import objects
from cem_fenicsx.imaging.admittivity.calibration import calibrate
from cem_fenicsx.imaging.admittivity.comparison import fit_sides
from cem_fenicsx.imaging.admittivity.evidence import phase_evidence
from cem_fenicsx.imaging.admittivity.outlines import InclusionFit
from cem_fenicsx.imaging.admittivity.pixels import Image, PixelMisfit, fit_pixels
from cem_fenicsx.imaging.frame_problem import Estimate
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.imaging.objects.backdrop import backdrop_of
from cem_fenicsx.instrument.homogeneous import drive_exponent
from cem_fenicsx.instrument.phase import NEGLIGIBLE, STEEPEST, Phasors, body_phase, wrapped
from cem_fenicsx.inverse.field import Parametrisation
from cem_fenicsx.inverse.priors import Matern
from cem_fenicsx.inverse.priors.base import DEFAULT_RANGE
from cem_fenicsx.optim.outer import Status
from cem_fenicsx.optim.pdps import PDPS
from cem_fenicsx.optim.ripgn import RIPGN
from cem_fenicsx.optim.stopping import Stopping
from cem_fenicsx.parallel import Array

# The log of the odds that a varying phase needs. Real errors are not Gaussian, so they are long.
_ODDS = 8.0
# An imaginary contrast below this share of the real one hardly changes the real part of the data.
_WEAK = 0.3
# Outlines may leave so many times the misfit of the pixels, or of the noise.
_WORSE = 2.0
# Pixels that only show outlines where to start need not be solved closely.
_ROUGHLY = RIPGN(stopping=Stopping(iterations=1), inner=PDPS(iterations=160))
# The solve starts near its end, where steps gain little.
_CLOSELY = RIPGN(stopping=Stopping(relative=0.03))

_ONLY_NOISE = "The imaginary part shows nothing above its noise, so the whole body is given the background's phase."
_SHARED_PHASE = (
    "The values share a phase of {values:.0f}°, and the instrument's part of it cannot be separated from the body's. "
    '{choice} If you know better, set [calibration] phase to "body", to "instrument", or to the instrument\'s in rad.'
)


@dataclass(frozen=True, eq=False)
class ComplexEstimate(Estimate):
    """An image of the admittivity, whose `data` and `fit` are complex.

    Attributes:
        susceptivity: The values of ωε in S/m at this rank's dofs.
        notes: Sentences on what the data leave open.
    """

    susceptivity: Array = field(kw_only=True)
    notes: tuple[str, ...] = field(kw_only=True)


class AdmittivityProblem:
    """The second step for a complex frame, whose part along the common phase has given a `real` image. Collective.

    That image is the modulus |γ| to first order in the phases within the body. If the imaginary part shows
    more than noise, both parts are fitted together from there: as pixels, and then as outlines if `real` has such.

    Args:
        inverse: It holds the settings and the mesh.
        model: The forward model, with its electrodes where the real image has left them.
        real: The image of the real part of `data`.
        data: The frame's repeats.
        reference: Those of the reference, if there is one.
    """

    def __init__(
        self, inverse: InverseModel, model: ForwardModel, real: Estimate, data: Phasors, reference: Phasors | None
    ) -> None:
        self._settings, self._field, self._real = inverse.settings, inverse.field, real
        self._data, self._reference, self._exponent = data, reference, drive_exponent(model)
        backdrop = backdrop_of(inverse)
        self._pattern = backdrop.pattern if backdrop else np.ones(inverse.field.size)
        self._calibrated = calibrate(inverse, model, real, data, reference, backdrop)
        self._comparison, self._behind = self._calibrated.comparison, real.surroundings / real.report["background"]
        ratios = real.conductivity / real.report["background"] + 0j
        self._at_rest = self._comparison.by_nodes_at_rest(self._pattern)
        self._start = Image(ratios, fit_sides(self._comparison, ratios))
        self._evidence, self._level = phase_evidence(self._comparison, self._field, self._start, self._at_rest)
        self._comparison.widen(self._level)

    def _background(self, sides: Array) -> tuple[complex, float]:
        """The background's admittivity in S/m, and the phase that it would have if the instrument had none."""
        gain, rest = self._comparison.sides.at(sides)[0], self._calibrated.rest
        apparent = at_rest = wrapped(self._exponent * (np.angle(gain) + self._data.phase))
        if rest is not None and self._reference is not None:
            at_rest = wrapped(self._exponent * (np.angle(rest.gain) + self._reference.phase))
        phase = body_phase(apparent, at_rest, self._settings.calibration.phase, self._exponent)
        require(
            abs(phase) < STEEPEST,
            f"[calibration] phase leaves the body a phase of {np.degrees(phase):.0f}°, at which it would not conduct. "
            "Correct it, or leave it out.",
        )
        return abs(gain) ** self._exponent * np.exp(1j * phase), apparent

    def _limits(self, background: complex) -> tuple[float, float]:
        """The bounds on ωε in S/m. It cannot be negative, but it may seem so if the body's phase is not known."""
        most = DEFAULT_RANGE * abs(background)
        known = self._settings.calibration.phase != "auto" and background.imag >= 0
        passive = known or np.angle(background) > NEGLIGIBLE
        return self._settings.prior.susceptivity or (0.0 if passive else -most, most)

    def _misfits(self, image: Image) -> Array:
        misfits = self._calibrated.misfit_over_noise(self._calibrated.fit(image.ratios, image.sides))
        return np.divide(misfits, (1.0, self._level))

    def estimate(self) -> ComplexEstimate:
        """The image of the admittivity."""
        real, kind = self._real, self._real.report["prior"].get("kind")
        kept = objects.retained(self._field, real) if kind == "objects" else None
        if self._evidence < _ODDS:
            return self._reported(self._start, kept, refitted=False)
        pixels, status = self._pixels(self._start, roughly=kept is not None)
        if kept is not None:
            if (outlined := self._outlined(pixels, kept)) is not None:
                return outlined
            pixels, status = self._pixels(pixels, roughly=False)
        contrasts = objects.contrast_of(pixels.ratios / self._behind)
        peaks = self._field.comm.allgather(np.abs([contrasts.real, contrasts.imag]).max(axis=1, initial=0))
        if kind in ("objects", "smooth") and np.max(peaks, axis=0) @ (_WEAK, -1) > 0:
            # The real image was chosen among more kinds than pixels, and the phases hardly change it.
            return self._reported(pixels, kept, refitted=False, phases=np.angle(pixels.ratios))
        estimate = self._reported(pixels, None, refitted=True)
        report: dict[str, Any] = {} if status is Status.CONVERGED else {"status": status.value}
        if kept is not None:
            reason = "Outlines do not explain the imaginary part."
            report["prior"] = real.report["prior"] | {"kind": "piecewise-constant", "reason": reason}
        return replace(estimate, report=estimate.report | report)

    def _pixels(self, start: Image, *, roughly: bool) -> tuple[Image, Status]:
        prior, solver, (background, _) = self._settings.prior, self._settings.solver, self._background(start.sides)
        prior = Matern() if self._real.report["prior"].get("kind") == "smooth" else prior
        if roughly or not isinstance(solver, RIPGN) or solver == RIPGN():
            solver = _ROUGHLY if roughly else _CLOSELY
        unknown = Parametrisation(prior.unknown, background.real)
        misfit = PixelMisfit(self._comparison, self._field, unknown, background, self._pattern)
        drift = self._settings.calibration.drift and prior.holds_background
        image, state = fit_pixels(misfit, start, self._at_rest, prior, self._limits(background), solver, drift=drift)
        return image, state.status

    def _least_phase(self, background: complex) -> float:
        return 0.0 if self._limits(background)[0] >= 0 else -STEEPEST

    def _outlined(self, pixels: Image, kept: list[objects.Found]) -> ComplexEstimate | None:
        """The objects `kept` from the real image and any that only the imaginary part shows, if they fit well."""
        table, contrasts = self._real.report["objects"], objects.contrast_of(pixels.ratios / self._behind)
        allowed = _WORSE * np.maximum(self._misfits(pixels), 1.0)
        known = [objects.known_inclusion(self._field, found, contrasts) for found in kept]
        inclusions = known + [objects.new_inclusion(r) for r in objects.phase_regions(self._field, contrasts, table)]
        background, image = self._background(pixels.sides)[0], pixels
        phases = self._least_phase(background) - np.angle(background), STEEPEST - np.angle(background)
        fit = InclusionFit(self._comparison, self._field, self._behind)
        while inclusions:
            inclusions, image = fit(inclusions, image.sides, phases)
            sure = [i for i in inclusions[len(known) :] if i.sure]
            if len(known) + len(sure) == len(inclusions):
                break
            inclusions = inclusions[: len(known)] + sure
        if not inclusions or (self._misfits(image) > allowed).any():
            return None
        own = [objects.contrast_of(inclusion.ratio) for inclusion in inclusions]
        if len(inclusions) == len(known) and all(abs(c.imag) < _WEAK * abs(c.real) / 2 for c in own):
            turned = [
                objects.with_phase(f, i.phase, i.spreads[1], sure=i.sure) for f, i in zip(kept, inclusions, strict=True)
            ]
            return self._reported(image, turned, refitted=False)
        return self._reported(image, objects.measured(self._field, inclusions, fit.cell), refitted=True)

    def _reported(
        self, image: Image, found: list[objects.Found] | None, *, refitted: bool, phases: Array | float = 0.0
    ) -> ComplexEstimate:
        """The estimate for an image that fits the data, drawn as the objects `found` or else as pixels.

        Unless it was `refitted`, the moduli and the real part of the fit are the real image's, turned by `phases`.
        """
        real, calibrated, prior = self._real, self._calibrated, self._settings.prior
        (background, apparent), fit = self._background(image.sides), calibrated.fit(image.ratios, image.sides)
        misfits, report = self._misfits(image), dict[str, Any]()
        if refitted:
            used = calibrated.whitenings[0].used & calibrated.whitenings[1].used
            relative = np.linalg.norm((fit - calibrated.values)[used]) / np.linalg.norm(calibrated.values[used])
            report = {"relative_misfit": float(relative), "misfit_over_noise": float(misfits[0])}
        else:
            background, fit = background / abs(background) * real.report["background"], real.fit + 1j * fit.imag
        if found is None:
            ratios = image.ratios if refitted else self._start.ratios * np.exp(1j * phases)
            values = background * ratios
            table, surfaces = objects.pixel_objects(self._field, ratios / self._behind, background.real)
        else:
            reach = 0.7 * InclusionFit(self._comparison, self._field, self._behind).reach
            behind, least = background * self._behind * np.exp(1j * phases), self._least_phase(background)
            values, table, surfaces = objects.drawn(self._field, behind, found, reach, least)
        bounded = prior.lower is not None or prior.upper is not None
        lower, upper = prior.limits(background.real) if bounded else (1e-4 * background.real, np.inf)
        impedances = self._comparison.sides.at(image.sides)[1] / background
        instrument, noisy = wrapped(self._exponent * (apparent - np.angle(background))), self._evidence < _ODDS
        report |= {
            "background": float(background.real),
            "background_susceptivity": float(background.imag),
            "instrument_phase": instrument,
            "contact_impedance": impedances.real.tolist(),
            "contact_reactance": impedances.imag.tolist(),
            "imaginary": {"above_noise": not noisy, "evidence": self._evidence, "misfit_over_noise": float(misfits[1])}
            | {"noise": calibrated.whitenings[1].scaled(self._level).report},
            "objects": table,
        }
        turn = np.exp(1j * self._data.phase)
        return ComplexEstimate(
            values.real.clip(lower, upper),
            turn * calibrated.values,
            turn * fit,
            real.report | report,
            body=real.body,
            surroundings=background.real * self._behind,
            surfaces=surfaces,
            susceptivity=values.imag.clip(*self._limits(background)),
            notes=(*self._on_phase(apparent, float(np.angle(background))), *[_ONLY_NOISE] * noisy),
        )

    def _on_phase(self, apparent: float, body: float) -> list[str]:
        if self._settings.calibration.phase != "auto" or abs(apparent) < NEGLIGIBLE:
            return []
        choice = f"The background is given {np.degrees(body):.0f}°, and the instrument the rest."
        if abs(body - apparent) < 1e-9:
            choice = "A body can have as much, so it is taken as the background's."
        elif abs(body) < NEGLIGIBLE:
            choice = "It is taken as the instrument's and removed, so that phases count from the background's."
        return [_SHARED_PHASE.format(values=np.degrees(self._exponent * apparent), choice=choice)]
