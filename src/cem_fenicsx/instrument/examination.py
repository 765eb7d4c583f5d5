"""Examines frames before they are imaged: which values count, how noisy they are, and what is wrong with them."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.simulation import drive_exponent
from cem_fenicsx.geometry.arrays import gather_electrodes
from cem_fenicsx.instrument import faults
from cem_fenicsx.instrument.blocks import unit_solution
from cem_fenicsx.instrument.dry import blocked_electrodes, dry_finding, with_neighbours
from cem_fenicsx.instrument.faults import POOR, POOR_WITH_OBJECTS, Acquisition, Source, distance, misfit
from cem_fenicsx.instrument.frames import Examined, ExaminedSeries, Frame, checked_frames, median_frame
from cem_fenicsx.instrument.noise import Noise
from cem_fenicsx.instrument.phase import Phasors, changed_contacts, in_phase
from cem_fenicsx.instrument.reciprocity import reciprocity_error
from cem_fenicsx.instrument.screening import OTHER_UNIT, Failures, Screen, noisy_frames, stuck_values
from cem_fenicsx.inverse.robust import ratio, typical
from cem_fenicsx.inverse.verdict import Finding

# Two frames of one scene differ by less than this share of each value.
_SAME_SCENE = 0.04
# A repeat stands out by this many times the others' distance from their middle, but never by less than the floor.
_STANDS_OUT, _FLOOR = 5.0, 0.025
# A chest misfits a disc by up to 0.56, and values that have nothing to do with the setup by 0.7 and more.
_UNRELATED = 0.7
# The faults of a reference that a gain of each value's own would explain, and those that its own sign or unit would.
_OF_GAINS, _OF_SIGNS = {"reciprocity", "shuffled", "far"}, {"sign", "zeros", "unit"}
_OTHER_CONTACTS = (
    "The contacts seem to differ from the reference's, as at another frequency, so the values at driven electrodes "
    "are left out."
)
_OWN_GAINS = (
    'If the instrument gives each value a gain of its own, set [calibration] correction = "ratio", or pass gains=True '
    "to a Tracker. Otherwise the values are shifted or mostly noise: check how the frame was saved."
)


class Examiner:
    """Examines the frames of one experiment. Making it is collective, and its methods are serial.

    Args:
        model: The forward model.
        noise: The errors of the data, as far as the user states them.
        acquisition: What the setup says about the values.
        gains: Whether each value may have a gain of its own, which the reference shows.
        relative: Whether only relative changes are imaged, so that its sign and its unit do not matter either.

    Attributes:
        expected: The (P, M) values of the homogeneous body at 1 S/m.
        reference: The reference, once `refer_to` has been given one.
        reference_error: The share of its norm that breaks reciprocity.
    """

    def __init__(
        self, model: ForwardModel, noise: Noise, acquisition: Acquisition, *, gains: bool, relative: bool
    ) -> None:
        self._protocol, self._noise, self._acquisition, self._relative = model.protocol, noise, acquisition, relative
        self._excused = _OF_GAINS | _OF_SIGNS if relative else _OF_GAINS if gains else set()
        self._exponent, self._has_contacts = drive_exponent(model), model.body.has_contacts
        self._electrodes = model.comm.bcast(gather_electrodes(model.body))
        self._transfer = unit_solution(model).transfer
        self.expected = model.protocol.measure(self._transfer)
        self.screen = Screen(model.protocol, self.expected)
        self._orders: dict[str, str | None] = {}
        self.forget()

    def forget(self) -> None:
        """From now on judge frames without a reference."""
        self.reference: Examined | None = None
        self.reference_error: float | None = None
        self._before: Array | None = None
        # This factor takes a frame to the unit of `expected`.
        self._gain: Array | float = 1.0
        self.screen.refer_to(None)

    def refer_to(self, reference: Examined) -> Examined:
        """From now on judge frames by an examined reference. It is returned without the faults that do no harm."""
        if self.reference is not None:
            self.forget()
        self._before = None
        values = Frame.of(reference.frames, self._protocol, "reference").values
        self.reference_error = self.screen.breach(values)[1]
        self._gain = common = 1 / (ratio(np.abs(values), np.abs(self.expected)) or 1.0)
        if self._relative or any(finding.kind in _OF_GAINS for finding in reference.findings):
            own = self.expected / np.where(values * self.expected == 0, np.nan, values)
            # Near a zero of the model a ratio means nothing, and the gain that the values share stands in.
            small = np.maximum(np.abs(values) * common, np.abs(self.expected)) < typical(self.expected) / 20
            self._gain = np.where(small & np.isfinite(own), np.copysign(common, np.nansum(np.sign(own))), own)
        self.screen.refer_to(values * self._gain)
        self.reference = replace(
            reference, findings=tuple(f for f in reference.findings if f.kind not in self._excused)
        )
        return self.reference

    def signed(self, frames: np.ndarray) -> Array:
        """The frames as real values: magnitudes get a homogeneous body's signs, and complex ones lose their phase."""
        if np.iscomplexobj(frames):
            return in_phase(frames, self._protocol, self.expected)
        needs_signs = self._acquisition.magnitudes and not self._relative
        return np.copysign(frames, self.expected) if needs_signs else frames

    def examine(self, frames: Array) -> ExaminedSeries:
        """Examine (n, P, M) real frames that follow each other, and those of the last call. It changes them in place.

        A sound frame costs two small matrix products. Only one with a sign of a fault is looked at in full.
        """
        count, calibrated = len(frames), frames * self._gain
        plain, noise, sizes = np.zeros(count, bool), np.zeros(count), np.zeros(count)
        known = np.isfinite(calibrated + self.screen.base).reshape(count, -1)
        # Frames that lack the same values are compared together.
        starts = [0, *(1 + np.flatnonzero((known[1:] != known[:-1]).any(axis=1))).tolist()]
        for start, end in zip(starts, [*starts[1:], count], strict=True):
            if np.count_nonzero(known[start]) >= 2 * self._protocol.electrode_count:
                found = self.screen.compare(calibrated[start:end])
                values = frames[start:end].reshape(end - start, -1)[:, known[start]]
                at_limit = [(values == end[:, None]).sum(axis=1) for end in (values.min(axis=1), values.max(axis=1))]
                before = calibrated[start - 1] if start else self._before
                plain[start:end] = self.screen.is_plain(found, before) & (np.maximum(*at_limit) < faults.FEWEST_CLIPPED)
                noise[start:end], sizes[start:end] = found.noise, found.sizes
        findings: dict[int, list[Finding]] = {}
        for k in range(count):
            # The quick test has compared a frame with the one before, which must be sound for that.
            if not plain[k] or k - 1 in findings:
                if own := self._diagnose(frames[k], Source(), "stream"):
                    findings[k] = own
                if not any(finding.fault for finding in own):
                    found = self.screen.compare(frames[k : k + 1] * self._gain)
                    noise[k], sizes[k] = found.noise[0], found.sizes[0]
        self._before = None if count - 1 in findings else calibrated[-1]
        return ExaminedSeries(frames, findings, noise, sizes)

    def examine_scene(self, given: ArrayLike, source: Source, role: str) -> Examined:
        """Examine in full a (P, M) frame, or the mean of (n, P, M) repeats. Its `role` is "data" or "reference"."""
        protocol, name = self._protocol, source.name or f"The {role}"
        given = checked_frames(given, protocol, role, real=False)
        findings, at_rest = [*map(Finding, source.warnings)], self.reference and self.reference.phasors
        findings += self.reference.findings if self.reference else ()
        if np.iscomplexobj(given) and at_rest and (driven := changed_contacts(given, at_rest, protocol)) is not None:
            given[:, driven] = np.nan
            findings.append(Finding(_OTHER_CONTACTS).about(source.name))
        findings += (finding.about(name) for finding in _without_overloads(given))
        frames = self.signed(given)
        require(
            np.isfinite(Frame.of(frames, protocol, role).values + self.screen.base).any(),
            "The data and the reference have no values in common. Measure both alike.",
        )
        unlike = self.unlike_repeats(frames)
        findings += (Finding(why, subject=f"{name}: frame {k + 1} is left out.") for k, why in sorted(unlike.items()))
        given, frames = (np.delete(each, list(unlike), axis=0) for each in (given, frames))
        if len(frames) == 2 and (apart := distance(*frames)) > _SAME_SCENE and not self._noise.given:
            text = f"{name}: the two frames differ by {100 * apart:.0f} %, and are averaged. Keep the right one."
            findings.append(Finding(text))
        values = Frame.of(frames, protocol, role).values
        misfits = f"{name} {'does' if source.name or role == 'reference' else 'do'} not fit the setup."
        for finding in self._diagnose(values, source, role):
            findings.append(replace(finding, subject=misfits) if finding.fault else finding.about(name))
        given[:, np.isnan(values)] = frames[:, np.isnan(values)] = np.nan
        is_complex = np.iscomplexobj(given)
        phasors = Phasors.of(given if is_complex else frames, protocol, self.expected)
        return Examined(frames, tuple(findings), source.name, phasors if is_complex or role == "reference" else None)

    def spoilt_frames(self, frames: Array) -> dict[int, str]:
        """Why some of the (n, P, M) real frames of a series are to be left out, by their index."""
        examined = self.examine(frames.copy())
        why = {k: next(f.text for f in examined.findings[k] if f.fault) for k in examined.faulty}
        sound = np.setdiff1d(np.arange(len(frames)), examined.faulty)
        for k in sound[noisy_frames(examined.noise[sound], examined.sizes[sound])].tolist():
            text = f"The values are much noisier than the other frames', by {100 * examined.noise[k]:.0f} % each."
            why[k] = f"{text} {faults.MEASURE_AGAIN}"
        # A fault that all share is the setup's.
        return why if len(sound) else {}

    def unlike_repeats(self, frames: Array) -> dict[int, str]:
        """Why some of (n, P, M) real repeats of one scene do not belong with the others, by their index."""
        empty = {int(k): "It holds no usable value." for k in np.flatnonzero(~np.nan_to_num(frames).any(axis=(1, 2)))}
        others = np.setdiff1d(np.arange(len(frames)), list(empty))
        if len(others) < 2:
            return empty
        apart = distance(frames[others], median_frame(frames[others]))
        suspects = others[apart > min(2 * np.median(apart), _FLOOR)].tolist()
        faulty = {k: f.text for k in suspects for f in self._diagnose(frames[k].copy(), Source(), "data") if f.fault}
        # A fault that all share is the scene's.
        if not len(others := np.setdiff1d(others, list(faulty))):
            return empty
        apart = distance(frames[others], median_frame(frames[others]))
        for k in np.flatnonzero(apart > max(_FLOOR, _STANDS_OUT * np.median(apart))):
            text = f"The values differ from the other frames', by {100 * apart[k]:.0f} % each."
            faulty[int(others[k])] = f"{text} {faults.MEASURE_AGAIN}"
        return empty | faulty

    def lasting_faults(self, sample: Array, usable: np.ndarray) -> tuple[Array, list[Finding]]:
        """The trust from 0 to 1 in the `usable` (P, M) values throughout (n, P, M) frames, and what is wrong with them.

        Many frames show a fault that is too slight for one, and values that are stuck while the others change.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            frames, involved = sample * self._gain, self._protocol.involved
            counts = np.isfinite(frames + self.screen.base).sum(axis=0) * usable
            sound = (counts >= max(counts.max() / 2, 1)) & ~stuck_values(frames / self.screen.base, involved)
        silent = np.flatnonzero(involved[sound].sum(axis=0) < 0.1 * involved[usable].sum(axis=0)).tolist()
        named = {k for finding in (self.reference.findings if self.reference else ()) for k in finding.electrodes}
        findings = [self._failing((k,)) for k in silent if k not in named]
        whole = np.where(sound, frames, np.nan)[np.isfinite(frames[:, sound]).all(axis=1)]
        if not (sound.any() and len(whole)):
            return 1.0 * sound, findings
        # A few frames that are spoilt as a whole would outweigh the others.
        noise = self.screen.compare(whole).noise
        whole = whole[noise <= 3 * np.quantile(noise, 0.95, method="lower")]
        failures = self.screen.failures(whole, np.zeros(sound.shape))
        whole[:, failures.values] = np.nan
        return self.screen.trust(whole) * (sound & ~failures.values), [*findings, *self._failure_findings(failures)]

    def _failing(self, channel: tuple[int, ...]) -> Finding:
        return Finding(faults.failing_channel(channel, self._acquisition), kind="failing", electrodes=channel)

    def _failure_findings(self, failures: Failures) -> list[Finding]:
        text = "Single values are gross errors. They are left out, and so are their reciprocal values."
        return [*map(self._failing, failures.channels), *[Finding(text, kind="gross")] * bool(failures.gross.any())]

    def _diagnose(self, frame: Array, source: Source, role: str) -> list[Finding]:
        """What is wrong with a (P, M) frame, in which NaN takes the place of each value that is to be left out.

        Its `role` is "data", "reference" or "stream". Slight outliers are left to the robust loss of a fit. A stream's
        images have none, so there they are left out too, without a word.
        """
        findings, protocol, referenced = _without_overloads(frame), self._protocol, self.reference is not None
        # What the reference lacks is not imaged, and so not judged.
        raw = frame + 0 * self.screen.base
        if few := faults.too_few(protocol, raw):
            return [*findings, Finding(few, fault=True, kind="missing")]
        if np.nanmin(raw) == np.nanmax(raw):
            text = f"All values are equal, at {np.nanmax(raw):g}. Check which column holds the measurements."
            return [*findings, Finding(text, fault=True)]
        may_be_dry = referenced and self._has_contacts
        may_grow = may_be_dry and protocol.drive == "current"
        if blocked := blocked_electrodes(protocol, raw * self._gain, self.screen.base, may_grow=may_grow):
            frame[protocol.touching(blocked)] = raw[protocol.touching(blocked)] = np.nan
            # One without a dry neighbour has rather lost its cable.
            dry = with_neighbours(self._electrodes, blocked) if may_be_dry else ()
            findings += [*[dry_finding(dry)] * bool(dry), *(self._failing((k,)) for k in blocked if k not in dry)]
        values = raw * self._gain
        # Much gas leaves nothing of a homogeneous body to compare with.
        comparable = not any(finding.kind == "dry" for finding in findings)
        if comparable and (flipped := faults.wrong_sign(values, self.expected, self._acquisition)):
            if not (self._relative and role == "reference"):
                return [*findings, Finding(flipped, fault=True, kind="sign")]
            values = np.copysign(values, self.expected)

        stated = self._noise.deviations(frame) * np.abs(np.nan_to_num(self._gain))
        failures = self.screen.failures(values[None], stated)
        mended = np.where(failures.values, np.nan, values)
        # A silent channel is zero in most patterns, and a frame that was cut short in its last ones.
        cut = np.mean((values == 0).any(axis=1)) < 1 / 2 or np.mean(values[-1] == 0) > 1 / 2
        spoilt = self._spoilt(values if cut else mended, np.where(failures.values, np.nan, raw), mended, role)
        if spoilt is None:
            frame[failures.values | (failures.slight & (role == "stream"))], values = np.nan, mended
            findings += self._failure_findings(failures)
        return [*findings, *(self._slip(values, spoilt, source, role) if comparable else filter(None, [spoilt]))]

    def _spoilt(self, values: Array, raw: Array, mended: Array, role: str) -> Finding | None:
        """Why no body can have given a frame, whose `mended` values are those without its failing channels."""
        if cause := faults.zeros(self._protocol, values, self.expected):
            return Finding(cause, fault=True, kind="zeros")
        if cause := faults.clipping(raw):
            return Finding(cause, fault=True, kind="clipping")
        # A noise that the user has stated is left to the fit.
        if self._noise.given or not self.screen.is_broken(mended):
            return None
        error = reciprocity_error(self._protocol, values)
        text = "The values differ from those of any body."
        if error is not None and error > _SAME_SCENE:
            text = (
                "Exchanging the driving and the measuring electrodes should give the same value, but these values "
                f"break that reciprocity by {100 * error:.0f} %."
            )
        known = np.isfinite(values)
        keeps_signs = role == "reference" and np.mean((values * self.expected)[known] > 0) > 0.9
        remedy = (
            _OWN_GAINS if keeps_signs else f"They are shifted, out of order or mostly noise. {faults.MEASURE_AGAIN}"
        )
        return Finding(f"{text} {remedy}", fault=True, kind="reciprocity")

    def _slip(self, values: Array, spoilt: Finding | None, source: Source, role: str) -> list[Finding]:
        """The first slip of the setup that explains why (P, M) values misfit, or else the fault that `spoilt` them."""
        own, referenced = misfit(values, self.expected), self.reference is not None
        # What the reference has too was judged there.
        far = min(own, misfit(values, self.screen.base)) > POOR_WITH_OBJECTS
        if own > POOR / 2 and (spoilt or far or not (referenced or self._relative)):
            if source.name not in self._orders:
                self._orders[source.name] = faults.wrong_order(source, self._transfer, self._acquisition)
            if cause := self._orders[source.name]:
                return [Finding(cause, fault=True)]
        if not spoilt and (cause := faults.swapped_cables(self._protocol, values, self._transfer, self._acquisition)):
            return [Finding(cause, fault=True)]
        if own > POOR_WITH_OBJECTS and (spoilt or far) and faults.is_shuffled(values, self.expected):
            text = (
                "The values seem to be in another order than the patterns and measurements, and in no usual one. "
                "Give those as tables in the data's order, or save the data as rows of A, B, M, N, value."
            )
            return [Finding(text, fault=True, kind="shuffled")]
        if spoilt:
            tried = " The setup has no usual fault that explains it." * (far and bool(source.name))
            return [replace(spoilt, text=spoilt.text + tried)]
        text = (
            "The values are far from those of a homogeneous body, and no usual fault explains it. "
            "Compare [body], [electrodes] and [protocol] with the instrument, on a frame without objects."
        )
        return [*[Finding(text, fault=own > _UNRELATED, kind="far")] * far, *self._other_unit(values)]

    def _other_unit(self, values: Array) -> list[Finding]:
        factor, slip = ratio(values, self.screen.base), None
        if factor > 0 and self.reference is None:
            slip = self._acquisition.unit_slip(factor**self._exponent)
        elif factor > 0 and not 1 / OTHER_UNIT < factor < OTHER_UNIT:
            slip = (
                f"The values are {factor:.3g} times the reference's, so the two probably have different units or "
                "amplitudes, and the conductivity is wrong by that factor. Give both alike."
            )
        # A body may change by such a factor, but relative changes cannot show it.
        return [Finding(slip, fault=self._relative, kind="unit")] if slip else []


def _without_overloads(frames: np.ndarray) -> list[Finding]:
    """Put NaN in the place of codes such as 9.9e37, and say so."""
    if not (codes := faults.overloads(frames)).any():
        return []
    frames[codes] = np.nan
    return [
        Finding(f"{codes.sum()} value(s) are an instrument's code for an overload, and are left out.", kind="overload")
    ]
