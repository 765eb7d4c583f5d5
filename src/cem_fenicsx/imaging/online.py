"""The recipe of `live`: RIPGN on a small model, carried from frame to frame."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.pairs import measure_pairs
from cem_fenicsx.forward.simulation import drive_exponent
from cem_fenicsx.forward.small_model import SmallModel, nodal_interpolation
from cem_fenicsx.geometry.facets import measures
from cem_fenicsx.imaging.experiment import Experiment
from cem_fenicsx.imaging.verdict import unexplained_change
from cem_fenicsx.instrument.blocks import usual_lengths
from cem_fenicsx.instrument.calibration import gain_and_offset
from cem_fenicsx.instrument.dry import GAS, covered_nodes, dry_finding, idle_electrodes
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.instrument.reciprocity import FEW, Reciprocity, value_sizes
from cem_fenicsx.inverse.likelihood import Inputs
from cem_fenicsx.inverse.priors import FewObjects
from cem_fenicsx.inverse.verdict import Finding
from cem_fenicsx.optim.online import OnlinePDPS, padded
from cem_fenicsx.runtime.machine import available_bytes, require_memory

# With L electrodes the image has about 125 √L nodes, and the 6 L strongest directions of the data are kept, up to 256.
_NODES, _ROWS, _MOST_ROWS = 125, 6, 256
# The weight of total variation is in lengths of the body times the sensitivity.
_WEIGHT, _PRIOR = 0.005, FewObjects(sparsity=3.0)
# A change of the background costs this share of the same change at every node.
_DRIFT_COST = 0.2
# Gas that lays electrodes dry has a free surface, which is short at any depth, and it may fill most of the body.
# The weights are then the same everywhere, and this share of the sparsity is left.
_SPARSITY_IF_DRY = 0.05
# Gas conducts at most this share of the liquid. A hundredth would rival the thin film of an annular flow.
LEAST_RATIO = 1e-3
# The least error of a value, as a share of its size, and the small model's error, as a share of the change.
_LEAST_ERROR, _MODEL_ERROR = 3e-4, 0.02
# A contact may drift by this share of an ordinary one or of its own, against errors of the second share.
_CONTACT_DRIFT, _USUAL_ERROR = 0.02, 1e-3
# Inner iterations. After a slight change half as many do as well, since the next frame goes on with them.
_ITERATIONS, _MOST_STEPS = 30, 8
# A frame takes steps until it is fitted to its error, or a whole step leaves this share of the objective.
_SETTLED = 0.9
# A change below this share of the values is slight. It is fitted only to these multiples of its noise, of the least
# error and of the model's. Less costs half as much time again in `tracker-speed`, and gains nothing in `tracker-error`.
_SLIGHT, _SLIGHT_MISFITS = 0.15, (2.0, 2.0, 3.0)
# The Jacobian is renewed once a cell's log σ has moved by so much.
_STALE = 0.3
# The primal steps, as a share of the image's greatest contrast.
_STRIDE = 0.2
# The background stays within this factor of the reference's.
_WIDEST = 100.0


class _Iterate(NamedTuple):
    """The unknowns x, as the small model's `inputs` too, and its `outputs` for them."""

    x: Array
    inputs: Inputs
    outputs: Array


class _Reduction(NamedTuple):
    """The few combinations of some values that a body changes most, and what goes with those values.

    Attributes:
        readout: (values, padded rank) takes a change of the values to those combinations.
        mixing: (pairs, padded rank) does so for a change of the small model's outputs.
        sensitivity: (n,) the combinations' norm for a unit of the image and of volume at each node.
        idle: The electrodes, from 0, that have none of the values.
        behind: (n,) which nodes lie on those, or between them.
    """

    readout: np.ndarray
    mixing: Array
    sensitivity: Array
    idle: tuple[int, ...]
    behind: np.ndarray


class OnlineRIPGN:
    """Follows σ = σ₀ eᵇ (1 + x)/(1 − x), with a contrast x at each node and one b for the background.

    Each frame moves (x, b) by a relaxed Gauss–Newton step on ‖r‖² / (2λ) + ∫ a |∇x| + c ∫ a ψ(|x|), as `FewObjects`
    defines those terms. λ is the error of the values. Making it is collective, and calling it is not.

    Of the experiment's settings it uses the prior's bounds, the stated levels of the noise, `contacts` and `drift`.

    Attributes:
        mesh: The image's mesh.
        conductivity: The reference's σ₀ in S/m.
    """

    def __init__(self, experiment: Experiment) -> None:
        assert experiment.reference is not None
        model, prior, calibration = experiment.model, experiment.settings.prior, experiment.settings.calibration
        reference = Frame.of(experiment.reference.frames, model.protocol, "reference").values
        require(
            model.body.has_contacts,
            "The tracker's small model has neither tall bodies nor point electrodes. Use `reconstruct` or `monitor`.",
        )
        count, self._protocol = model.body.electrode_count, model.protocol
        pairs = count * (count - 1) // 2
        needed = 40.0 * pairs * (reference.size + pairs) * model.comm.size
        require_memory(needed, available_bytes(model.comm), "For so many electrodes, use `monitor`")
        fit = calibration.fit(model, reference)
        self.conductivity, self._exponent = float(fit.conductivity), drive_exponent(model)
        self._small = small = SmallModel(model, self.conductivity, fit.contact_impedance, int(_NODES * count**0.5))
        self.mesh = mesh = small.image
        self._drifts = calibration.drift and prior.lower is None and prior.upper in (None, "background")
        self._limits = np.array(prior.limits(self.conductivity)) / self.conductivity
        self._limits[0] = self._limits[0] if prior.lower else min(self._limits[0], LEAST_RATIO)

        corners = mesh.points[mesh.cells]
        sizes, nodes = measures(corners), len(mesh.points)
        self._gradients = sizes[:, None, None] * np.linalg.inv(corners[:, 1:] - corners[:, :1])
        self._volumes = np.bincount(mesh.cells.ravel(), np.repeat(sizes / corners.shape[1], corners.shape[1]))
        self._rest = rest = self._at(np.zeros(nodes + 1))
        self._changes = small.derivative(rest.inputs, "contrast").astype(float)
        uniform = np.full(model.conductivity_space.dofmap.index_map.size_local, self.conductivity)
        contacts = model.contact_derivative(model.solution(uniform, fit.contact_impedance))
        drifts = _CONTACT_DRIFT * (1 + usual_lengths(model) / self.conductivity / fit.contact_impedance)
        self._nuisances = contacts * (drifts / _USUAL_ERROR)[:, None] * (calibration.contacts == "joint")

        # The small model's values are a few per cent off, which the ratio to the reference makes up for.
        self._known, self._expected = np.isfinite(reference), self._values(rest)
        self._sizes = value_sizes(self._expected, self._known)
        self._large = np.abs(self._expected) > self._sizes / 2
        self._gain, self._offset = gain_and_offset(reference, self._expected, by_ratio=True)
        noise = experiment.settings.noise
        stated = (np.abs(self._gain) * noise.deviations(reference) / self._sizes)[self._known]
        self._estimates_noise = not noise.given
        self._stated, self._model_error = float(np.sqrt(np.mean(stated**2))), _MODEL_ERROR * noise.model_error
        if not model.homogeneous or model._discretisation.cells.metrics is None:
            self._check_form(model, fit.contact_impedance)

        self._rank = min(pairs, _ROWS * count, _MOST_ROWS)
        if not experiment.examiner.screen.can_check:
            changes = np.vstack([self._changes, contacts])
            experiment.examiner.screen.allow_only(np.moveaxis(measure_pairs(model.protocol, changes.T), 2, 0))
        self._reduction_of = lru_cache(maxsize=8)(self._reduce)
        self._solver = OnlinePDPS(mesh.cells, nodes + 1, self._rank)
        self.reset()

    def reset(self) -> None:
        """Forget all frames."""
        solver = self._solver
        solver.lower[:-1], solver.upper[:-1] = 1 - 2 / (1 + self._limits)
        solver.lower[-1], solver.upper[-1] = np.log(_WIDEST) * np.array([-1, 1]) * self._drifts
        self._now = self._start = self._at(np.clip(self._rest.x, solver.lower, solver.upper))
        self._flat = self._rest
        self._state: tuple[_Reduction | None, tuple[int, ...], bool] = None, (), False
        self._use(self._known, ())

    def _at(self, x: Array) -> _Iterate:
        inputs = {"contrast": x[:-1], "background": x[-1]}
        return _Iterate(x, inputs, self._small.predict(inputs))

    def _values(self, iterate: _Iterate) -> Array:
        return measure_pairs(self._protocol, iterate.outputs[:, None])[..., 0]

    def _check_form(self, model: ForwardModel, impedance: Array) -> None:
        """Refuse a form whose answer to a smooth change the small model does not share. Collective."""
        low, span = self.mesh.points.min(axis=0), np.ptp(self.mesh.points, axis=0)
        contrast = 0.2 * np.sin(4 * ((self.mesh.points - low) / span).sum(axis=1))
        space = model.conductivity_space
        points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
        own = nodal_interpolation(self.mesh, points, strict=False) @ contrast
        before, after = (
            model.protocol.measure(model.solution(self.conductivity * (1 + x) / (1 - x), impedance).transfer)
            for x in (0 * own, own)
        )
        true, small = after - before, self._values(self._at(np.append(contrast, 0.0))) - self._expected
        error = np.linalg.norm((small - true) / self._sizes) / np.linalg.norm(true / self._sizes)
        require(
            error < 0.25,
            f"Under this form the tracker's small model misses a change by {100 * error:.0f} %, since it knows only "
            "a conductivity tensor in each cell. Use `reconstruct`.",
        )

    def _reduce(self, key: bytes) -> _Reduction:
        used = np.frombuffer(key, bool).reshape(self._protocol.shape)
        reciprocity = Reciprocity(self._protocol, used, self._sizes)
        # The contacts' drift counts as an error of the values.
        moves = self._nuisances @ reciprocity.factor.T
        variances, axes = np.linalg.eigh(moves.T @ moves)
        root = axes / np.sqrt(1 + np.maximum(variances, 0)) @ axes.T
        columns = self._changes @ (reciprocity.factor.T @ root)
        densities = np.linalg.norm(columns, axis=1) / self._volumes
        sensitivity = np.maximum(densities, 1e-3 * np.median(densities[densities > 0]))
        columns /= (sensitivity * np.sqrt(self._volumes))[:, None]
        kept = root @ np.linalg.eigh(columns.T @ columns)[1][:, ::-1][:, : self._rank]
        kept = np.pad(kept, [(0, 0), (0, padded(self._rank) - kept.shape[1])])
        idle, readout = idle_electrodes(self._protocol, used), reciprocity.weights[:, None] * (reciprocity.basis @ kept)
        behind = covered_nodes(self._small.mesh, idle, self.mesh.points)
        return _Reduction(readout.astype(np.float32), reciprocity.factor.T @ kept, sensitivity, idle, behind)

    def _use(self, used: np.ndarray, blocked: tuple[int, ...]) -> _Reduction:
        """Suit the prior to the values that a frame has, and hold the image at gas on its `blocked` electrodes."""
        reduction = self._reduction_of(used.tobytes())
        # Where the values are only missing, the image alone tells whether gas covers the electrodes.
        covered = bool(reduction.behind.any() and (blocked or self._now.x[:-1][reduction.behind].mean() < GAS))
        if reduction is not self._state[0] or (blocked, covered) != self._state[1:]:
            solver, sensitivity = self._solver, reduction.sensitivity
            length = self._volumes.sum() ** (1 / self.mesh.dimension)
            typical = np.exp(np.average(np.log(sensitivity), weights=self._volumes))
            local = _WEIGHT * length * (np.full_like(sensitivity, typical) if covered else sensitivity)
            solver.set_variation(local[self.mesh.cells].mean(axis=1)[:, None, None] * self._gradients)
            self._pull = _PRIOR._area_weights(local, length) * self._volumes
            solver.pull[-1] = _DRIFT_COST * self._pull.sum() / 2
            self._pull *= _SPARSITY_IF_DRY if covered else 1.0
            if blocked != self._state[1]:
                held = covered_nodes(self._small.mesh, blocked, self.mesh.points)
                solver.upper[:-1] = np.where(held, solver.lower[:-1], 1 - 2 / (1 + self._limits[1]))
                self._start, self._now = (
                    self._at(np.clip(x, solver.lower, solver.upper)) for x in (self._rest.x, self._now.x)
                )
            self._state, self._mixing = (reduction, blocked, covered), reduction.mixing.astype(np.float32)
            self._forget()
        return reduction

    def _forget(self) -> None:
        self._solver.forget()
        self._secant = True
        self._linearised: _Iterate | None = None
        self._steps_for = 0.0, 0.0

    def step(self, frame: Array, noise: float, findings: Sequence[Finding]) -> list[Finding] | None:
        """Move the image towards an examined (P, M) frame, and return what its fit shows.

        `noise` and `findings` are those of the examination. It gives None for a frame that is out of its range.
        """
        dry = next((finding.electrodes for finding in findings if finding.kind == "dry"), ())
        data, expected = self._gain * frame, self._expected
        used = np.isfinite(data)
        ratios = (data / np.where(self._large, expected, np.nan))[used & self._large]
        scale = float(np.partition(ratios, len(ratios) // 2)[len(ratios) // 2]) if len(ratios) else 1.0
        size = float(np.mean(np.abs(data / self._sizes)[used]) / np.mean(np.abs(expected / self._sizes)[used]))
        if not (scale > 0 and 1 / _WIDEST < size < _WIDEST):
            return None
        data -= scale * self._offset
        lacking = np.count_nonzero(self._known) - np.count_nonzero(used)
        if 0 < lacking <= FEW * len(ratios) and not dry:
            # The last image stands in for a few values, which keeps the state of the solver.
            data, used = np.where(used, data, self._values(self._now)), self._known
        reduction = self._use(used, dry)
        target = data[used].astype(np.float32) @ reduction.readout

        def residual(outputs: Array) -> Array:
            return outputs @ reduction.mixing - target

        flat = residual(scale * self._rest.outputs if self._drifts else self._start.outputs)
        change, noise = (
            float(np.sqrt(flat @ flat / len(reduction.readout))),
            max(scale * noise * self._estimates_noise, self._stated),
        )
        errors = np.array([noise, _LEAST_ERROR * size, self._model_error * change])
        left = residual(self._now.outputs)
        if flat @ flat < left @ left / 2:
            # The last image is worse than none.
            drift = np.clip(self._exponent * np.log(scale), self._solver.lower[-1], self._solver.upper[-1])
            self._now = self._at(np.append(self._start.x[:-1], drift))
            self._forget()
        covered = self._state[2]
        left = self._steps(residual, len(reduction.readout), errors, slight=change < _SLIGHT * size and not covered)
        misfit = float(np.sqrt(left @ left / len(reduction.readout)))
        found = unexplained_change(misfit / change if misfit > 3 * max(noise, _LEAST_ERROR * size) else None)
        return [*[dry_finding(reduction.idle)] * (covered and not dry), *found]

    def _steps(self, residual: Callable[[Array], Array], count: int, errors: Array, *, slight: bool) -> Array:
        """Move the image towards a frame of `count` values with three kinds of `errors`, and return the residual.

        A small object changes the data in proportion to its contrast. So the uniform body's Jacobian, which costs
        nothing, is a better secant for its motion than the Jacobian at its last place, and a `slight` change starts so.
        """
        left, level = residual(self._now.outputs), float(np.linalg.norm(errors))
        enough = count * np.sum((errors * (_SLIGHT_MISFITS if slight else 1)) ** 2)
        self._secant = slight and (self._secant or bool(left @ left > enough))
        for _ in range(_MOST_STEPS):
            self._prepare(level, self._uniform() if self._secant else self._now)
            before = left @ left / (2 * level) + self._solver.regulariser(self._now.x)
            step = self._solver.solve(self._now.x, left, level, _ITERATIONS // (1 + slight)) - self._now.x
            for relaxation in (1.0, 0.4, 0.1):
                trial = self._at(self._now.x + relaxation * step)
                remaining = residual(trial.outputs)
                after = remaining @ remaining / (2 * level) + self._solver.regulariser(trial.x)
                # The inner iteration is not monotone, so a rise that the noise could cause is let pass.
                if after <= 1.1 * before + level:
                    self._now, left = trial, remaining
                    break
                self._linearised = None
            if left @ left < enough or (not self._secant and relaxation == 1 and after > _SETTLED * before):
                break
            self._secant = False
        return left

    def _uniform(self) -> _Iterate:
        """A uniform body whose background is near the present one."""
        if abs(self._now.x[-1] - self._flat.x[-1]) > _STALE / 3:
            self._flat = self._at(np.append(self._rest.x[:-1], self._now.x[-1]))
            self._linearised = None
        return self._flat

    def _prepare(self, level: float, point: _Iterate) -> None:
        """Renew the Jacobian, the steps and the tangent of the concave prior, as far as they are out of date."""
        now, solver = self._now, self._solver
        sizes = np.abs(now.x[:-1])
        solver.pull[:-1] = self._pull * _PRIOR._concave_slope(sizes)
        amplitude = _STRIDE * max(float(sizes.max()), 0.05)
        last = self._linearised
        stale = last is None or (last is not point and self._distance(last.x, point.x) > _STALE)
        if stale:
            rows = [self._small.derivative(point.inputs, name) for name in ("contrast", "background")]
            solver.set_jacobian(np.concatenate(rows), self._mixing)
            self._linearised = point
        earlier, allowed = self._steps_for
        if stale or not (allowed / 3 < level <= allowed and earlier / 2 < amplitude < 2 * earlier):
            self._steps_for = amplitude, 1.5 * level
            solver.set_steps(*self._steps_for)

    def _distance(self, one: Array, other: Array) -> float:
        """The greatest difference of log σ in any cell."""
        logarithms = [2 * np.arctanh(self._small.means @ x[:-1]) + x[-1] for x in (one, other)]
        return float(np.abs(np.subtract(*logarithms)).max())

    @property
    def image(self) -> tuple[Array, float]:
        """The conductivity at the image's nodes and that of the background, in S/m."""
        x = self._now.x
        background = self.conductivity * float(np.exp(x[-1]))
        return background * np.clip((1 + x[:-1]) / (1 - x[:-1]), *self._limits), background
