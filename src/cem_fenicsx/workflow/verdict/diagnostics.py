"""Examines the reference, every frame and every image of one experiment."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.simulation import drive_exponent
from cem_fenicsx.geometry.arrays import gather_electrodes
from cem_fenicsx.instrument import diagnosis
from cem_fenicsx.instrument.diagnosis import POOR, POOR_WITH_OBJECTS, misfit
from cem_fenicsx.instrument.dry import DryElectrodes, dry_words, with_neighbours
from cem_fenicsx.instrument.frames import Frame, checked_frames
from cem_fenicsx.instrument.noise import Noise
from cem_fenicsx.instrument.phase import Phasors, changed_contacts, in_phase
from cem_fenicsx.instrument.screening import Screen, distance
from cem_fenicsx.instrument.unevenness import Sensitivities, Unevenness
from cem_fenicsx.inverse.robust import ratio
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.runtime.parallel import on_root, single_threaded_blas
from cem_fenicsx.workflow.summary import conductivity_unit
from cem_fenicsx.workflow.verdict import setup_faults
from cem_fenicsx.workflow.verdict.findings import Diagnosis, Finding
from cem_fenicsx.workflow.verdict.tall import tall_body

# Two frames of one reference differ by less than this share of each value.
_SAME_SCENE = 0.04
# A chest misfits a disc by up to 0.56, and values that have nothing to do with the setup by 0.7 and more.
_UNRELATED = 0.7
# Objects change the values on the whole by a factor of 3 at most, and the least slip of a unit is 10.
_OTHER_UNIT = np.log(6.0)
_OTHER_CONTACTS = (
    "The contacts seem to differ from the reference's, as at another frequency, so the values at driven electrodes "
    "are left out."
)


class Diagnostics:
    """Gives the verdicts of one experiment. Its methods are collective.

    Args:
        model: The forward model.
        noise: The errors of the data, as far as the user states them.
        setup: The setup, if the data came from files. Only then are the units doubted.

    Attributes:
        expected: The (P, M) values of the homogeneous body at 1 S/m.
        reference: The reference, once `examine_reference` has seen it.
        object_in_reference: That of its findings which tells of an object, if any.
    """

    def __init__(self, model: ForwardModel, noise: Noise, setup: Setup | None = None) -> None:
        require(isinstance(model, ForwardModel), f"The model must be a ForwardModel, not {type(model).__name__}.")
        self._model, self._noise, self._setup = model, noise, setup
        self.reference: Diagnosis | None = None
        self.object_in_reference: Finding | None = None
        self._rest: Array | None = None
        self._rest_error: float | None = None
        self._unevenness: Unevenness | None = None
        self._blocked: DryElectrodes | None = None
        # Hashes of the frames of a series in which nothing was found, which spares them a second examination.
        self._sound: set[int] = set()
        self._orders: dict[Path, str | None] = {}
        with single_threaded_blas():
            self._transfer = diagnosis.unit_solution(model).transfer
            self.expected = model.protocol.measure(self._transfer)
            self._screen = Screen(model.protocol, self.expected)
            if not on_root(model.comm, self._screen.has_redundancy) and (body := Sensitivities.of(model)):
                self._screen.allow_only(np.vstack([body.by_node, body.by_contact]))
        points = model.body.mesh.geometry.x
        ends = model.comm.allgather([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
        self._width = float((np.max(ends, axis=0)[1] - np.min(ends, axis=0)[0]).max())

    def examine_reference(self, frames: ArrayLike, path: Path | None = None) -> Diagnosis:
        """Examine (n, P, M) frames of the body at rest before they are averaged, and judge by them from now on."""
        with single_threaded_blas():
            body = Sensitivities.of(self._model)
        examined = self._examine(frames, path, "reference")
        self._rest = rest = Frame.of(examined.frames, self._model.protocol, "reference").values

        def find_object() -> list[Finding]:
            if body is None or any(finding.fault for finding in examined.findings):
                return []
            self._unevenness = Unevenness(self._model, body, np.isfinite(rest))
            if (point := self._unevenness.object_in(rest)) is None:
                return []
            place = ", ".join(f"{coordinate:.2g}" for coordinate in point.round(4))
            text = (
                f"An object lies near ({place}) m, and an image may show its opposite there. "
                "Measure a reference without objects."
            )
            return [Finding(text, subject=f"{path or 'The reference'} is not of a homogeneous body.")]

        with single_threaded_blas():
            found = on_root(self._model.comm, find_object)
            self._rest_error = on_root(self._model.comm, lambda: self._screen.breach(rest).norm)
        self._sound = set()
        if self._model.body.has_contacts:
            self._blocked = DryElectrodes(self._model.protocol, rest)
            self._electrodes = self._model.comm.bcast(gather_electrodes(self._model.body))
        self.object_in_reference = found[0] if found else None
        self.reference = replace(examined, findings=(*examined.findings, *found))
        return self.reference

    def examine(self, frames: ArrayLike, path: Path | None = None) -> Diagnosis:
        """Examine a (P, M) frame or (n, P, M) repeats of it, which came from the file `path` if there is one."""
        return self._examine(frames, path, "data")

    def spoilt(self, frames: Array, *, repeats: bool = False) -> dict[int, str]:
        """Why some (n, P, M) frames of a series, or `repeats`, are to be left out. If all share a fault, none is."""
        with single_threaded_blas():
            return on_root(self._model.comm, lambda: self._spoilt(self._signed(frames), repeats=repeats))

    def _dry(self, values: Array) -> tuple[tuple[int, ...], np.ndarray]:
        """The dry electrodes, and which of a frame's (P, M) values use them."""
        if self._blocked and (dry := self._blocked(values)):
            # A lone one has rather lost its cable, unless it still takes its current, as under a film.
            passes = self._model.protocol.drive == "current" and not any(self._broken(values))
            if passes or with_neighbours(self._electrodes, dry) == dry:
                return dry, self._blocked.touching(dry)
        return (), np.zeros(values.shape, bool)

    def _signed(self, frames: Array) -> Array:
        """The frames as real values: magnitudes get a homogeneous body's signs, and complex ones lose their phase."""
        if np.iscomplexobj(frames):
            return in_phase(frames, self._model.protocol, self.expected)
        return np.copysign(frames, self.expected) if self._setup and self._setup.data.magnitudes else frames

    def _examine(self, given: ArrayLike, path: Path | None, role: str) -> Diagnosis:
        protocol = self._model.protocol
        given = checked_frames(given, protocol, role, real=False)
        name, inherited = str(path or f"The {role}"), self.reference.findings if self.reference else ()
        at_rest = self.reference.phasors if self.reference else None
        comparable = np.iscomplexobj(given) and role == "data"
        if comparable and at_rest and (driven := changed_contacts(given, at_rest, protocol)) is not None:
            given[:, driven] = np.nan
            inherited += (Finding(_OTHER_CONTACTS, subject=f"{path}:" if path else ""),)
        if (overloads := diagnosis.overloads(given)).any():
            given[overloads] = np.nan
            text = f"{overloads.sum()} value(s) are an instrument's code for an overload, and are left out."
            inherited += (Finding(text, subject=f"{name}:"),)
        frames = self._signed(given)
        known = np.isfinite(Frame.of(frames, protocol, role).values)
        require(
            role != "data" or self._rest is None or np.isfinite(self._rest[known]).any(),
            "The data and the reference have no values in common. Measure both alike.",
        )

        dry, unusable = self._dry(Frame.of(frames, protocol, role).values)
        inherited += (Finding(dry_words(dry), subject=f"{name}:"),) if dry else ()
        given[:, unusable] = frames[:, unusable] = np.nan

        def examine() -> tuple[list[int], list[Finding]]:
            empty = np.flatnonzero(~np.nan_to_num(frames).any(axis=(1, 2)))
            why = {int(k): "It holds no usable value." for k in empty}
            usable = np.setdiff1d(np.arange(len(frames)), empty)
            why |= {int(usable[k]): text for k, text in self._spoilt(frames[usable], repeats=True).items()}
            kept = [k for k in range(len(frames)) if k not in why]
            findings = [Finding(why[k], subject=f"{name}: frame {k + 1} is left out.") for k in sorted(why)]
            if len(kept) == 2 and (apart := distance(*frames[kept])) > _SAME_SCENE and not self._noise.given:
                text = f"{name}: the two frames differ by {100 * apart:.0f} %, and are averaged. Keep the right one."
                findings.append(Finding(text))
            values = Frame.of(frames[kept], protocol, role).values
            subject = f"{name} {'does' if path or role == 'reference' else 'do'} not fit the setup."
            if dry:
                # So much gas leaves nothing of a homogeneous body to compare with.
                return kept, findings + [replace(f, subject=subject) for f in self._broken(values)]
            findings += [replace(f, subject=subject) for f in self._findings(values, path, objects=role == "data")]
            if role == "data" and not any(finding.fault for finding in findings):
                findings += self._reversal(values, name)
            return kept, findings

        with single_threaded_blas():
            kept, findings = on_root(self._model.comm, examine)
            # A reference cancels most of what a flat model gets wrong.
            if role == "data" and self._rest is None:
                mean = Frame.of(frames[kept], protocol, role).values
                findings += tall_body(self._model, mean, self.expected)
        examined = Diagnosis(
            frames[kept],
            (*inherited, *findings),
            str(path or ""),
            self._noise.given,
            self._rest_error,
            dry=dry and with_neighbours(self._electrodes, dry),
        )
        if role == "data" and not np.iscomplexobj(given):
            return examined
        phasors = Phasors.of((given if np.iscomplexobj(given) else frames)[kept], protocol, self.expected)
        return replace(examined, phasors=phasors, at_rest=at_rest)

    def _spoilt(self, frames: Array, *, repeats: bool) -> dict[int, str]:
        if len(frames) == 1:
            return {}
        if repeats and len(frames) > 2:
            # The comparison with the others shows a loose cable too, and costs much less than naming it.
            return self._screen.different(frames, noisy=self._noise.given)
        drying = [self._dry(frame) for frame in frames]
        frames = np.where([unusable for _, unusable in drying], np.nan, frames)
        first = [
            next(self._broken(frame) if dry else self._faults(frame, None, objects=True), None)
            for frame, (dry, _) in zip(frames, drying, strict=True)
        ]
        self._sound = {hash(frame.tobytes()) for frame, finding in zip(frames, first, strict=True) if not finding}
        faults = {k: finding.text for k, finding in enumerate(first) if finding and finding.fault}
        sound = [k for k in range(len(frames)) if k not in faults]
        return faults | {sound[k]: why for k, why in self._screen.noisier(frames[sound]).items()} if sound else {}

    def _broken(self, values: Array) -> Iterator[Finding]:
        if spoilt := self._screen.fault(values, self._rest, noisy=self._noise.given):
            yield Finding(spoilt, fault=True)

    def _findings(self, values: Array, path: Path | None, *, objects: bool) -> list[Finding]:
        sound = objects and hash(values.tobytes()) in self._sound
        findings, setup = [] if sound else list(self._faults(values, path, objects=objects)), self._setup
        gain = ratio(values, self.expected)
        if self._rest is not None and (factor := ratio(values, self._rest)) > 0 and abs(np.log(factor)) > _OTHER_UNIT:
            text = (
                f"The values are {factor:.3g} times the reference's, so the two probably have different units or "
                "amplitudes, and the conductivity is wrong by that factor. Give both alike."
            )
            return [*findings, Finding(text)]
        if setup is None or self._rest is not None or not gain > 0:
            return findings
        slip = setup_faults.length_slip(self._width, setup) or setup_faults.unit_slip(
            gain ** drive_exponent(self._model), conductivity_unit(self._model), setup
        )
        return [*findings, Finding(slip)] if slip else findings

    def _faults(self, values: Array, path: Path | None, *, objects: bool) -> Iterator[Finding]:
        """The first cause that explains why (P, M) values misfit. With `objects`, what those could do is none."""
        protocol, transfer, setup, rest = self._model.protocol, self._transfer, self._setup, self._rest
        if np.isfinite(values).sum() > 1 and np.nanmin(values) == np.nanmax(values):
            text = f"All values are equal, at {np.nanmax(values):g}. Check which column holds the measurements."
            yield Finding(text, fault=True)
            return
        own = misfit(values, self.expected)
        spoilt = self._screen.fault(values, rest, noisy=self._noise.given)
        # What the reference has too was judged there.
        far = min(own, 1.0 if rest is None else misfit(values, rest)) > POOR_WITH_OBJECTS
        cause = self._screen.too_few(values, rest) or setup_faults.wrong_sign(values, self.expected, setup)
        if not cause and path and setup and own > POOR / 2 and (rest is None or spoilt or far):
            if path not in self._orders:
                self._orders[path] = setup_faults.wrong_order(path, setup, transfer)
            cause = self._orders[path]
        if not cause and not spoilt:
            cause = setup_faults.swapped_cables(protocol, values, transfer, setup)
        if cause:
            yield Finding(cause, fault=True)
            return
        dead = diagnosis.dead_electrodes(protocol, values, transfer, objects=objects)
        at_dead = diagnosis.touching(protocol, dead)
        # Under voltage drive an open electrode only passes no current, which is reciprocal.
        shown = protocol.drive == "voltage" or self._screen.singles_out(values, at_dead, rest) if dead else False
        others = np.where(at_dead, np.nan, values)
        if shown is not False and not (spoilt and self._screen.fault(others, rest, noisy=self._noise.given)):
            certain = bool(spoilt) or (
                bool(shown) and dead == diagnosis.dead_electrodes(protocol, values, transfer, objects=True)
            )
            yield Finding(setup_faults.dead_cables(dead, setup, certain=certain), fault=certain)
        elif own > POOR_WITH_OBJECTS and (spoilt or far) and diagnosis.is_shuffled(values, self.expected):
            text = (
                "The values seem to be in another order than the patterns and measurements, and in no usual one. "
                "Give those as tables in the data's order, or save the data as rows of A, B, M, N, value."
            )
            yield Finding(text, fault=True)
        elif spoilt:
            yield Finding(
                spoilt + " The setup has no usual fault that explains it." * (path in self._orders and far), fault=True
            )
        elif far:
            text = (
                "The values are far from those of a homogeneous body, and no usual fault explains it. "
                "Compare [body], [electrodes] and [protocol] with the instrument, on a frame without objects."
            )
            yield Finding(text, fault=own > _UNRELATED)

    def _reversal(self, values: Array, name: str) -> list[Finding]:
        if self._unevenness is None or self._rest is None or not self._unevenness.reversed(values, self._rest):
            return []
        own, other = (100 * misfit(frame, self.expected) for frame in (values, self._rest))
        text = (
            f"{name}: a homogeneous body fits this better ({own:.2g} %) than it fits the reference ({other:.2g} %), "
            "so the two may be swapped, which inverts the objects. The reference is the frame without objects."
        )
        return [Finding(text)]
