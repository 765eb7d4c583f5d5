"""RIPGN on a small model, carried from frame to frame."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.forward.memory import available_bytes, require_memory
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.simulation import drive_exponent
from cem_fenicsx.forward.small_model import SmallModel, SmallSolution, nodal_interpolation
from cem_fenicsx.geometry.facets import measures
from cem_fenicsx.imaging.tracking.reduction import Reduction
from cem_fenicsx.instrument.blocks import usual_lengths
from cem_fenicsx.instrument.calibration import Calibration
from cem_fenicsx.instrument.dry import GAS, DryElectrodes, covered_nodes
from cem_fenicsx.inverse.priors import Prior
from cem_fenicsx.optim.online import OnlinePDPS

# With L electrodes the image has about 125 √L nodes, and the 6 L strongest directions of the data are kept, up to 256.
_NODES, _ROWS, _MOST_ROWS = 125, 6, 256
# The weight of total variation, in lengths of the body times the sensitivity, and that of sparsity against it.
_WEIGHT, _AREA_COST = 0.005, 30.0
# The contrast at which the pull to the background has halved.
_KNEE = 0.2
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
# A change below this share of the values is slight.
_SLIGHT = 0.15
# The Jacobian is renewed once a cell's log σ has moved by so much.
_STALE = 0.3
# The primal steps, as a share of the image's greatest contrast.
_STRIDE = 0.2
# A frame is spoilt if its noise is this share of its values.
_SPOILT = 0.15
# The background stays within this factor of the reference's.
_WIDEST = 100.0
_FEWEST_VALUES = 6


@dataclass(frozen=True, eq=False)
class Tracked:
    """The image after one frame.

    Attributes:
        conductivity: At the image's nodes, in S/m.
        background: In S/m.
        spoilt: Why the frame was passed over, so that the image is the last one; or nothing.
        unexplained: The share of the frame's change, beyond its noise, that the image does not give.
        left_out: The electrodes, from 0, through which no current passed.
        gross_errors: How many single values were left out.
    """

    conductivity: Array
    background: float
    spoilt: str = ""
    unexplained: float = 0.0
    left_out: tuple[int, ...] = ()
    gross_errors: int = 0


class _Iterate(NamedTuple):
    """The unknowns, with each cell's contrast and σ/σ₀, the solution and its P·M values."""

    x: Array
    contrasts: Array
    ratios: Array
    solution: SmallSolution
    values: Array


class OnlineRIPGN:
    """Follows σ = σ₀ eᵇ (1 + x)/(1 − x), with a contrast x at each node and one b for the background.

    Each frame moves (x, b) by a relaxed Gauss–Newton step on ‖r‖² / (2λ) + ∫ a |∇x| + c ∫ a ψ(|x|), as `FewObjects`
    defines those terms. λ is the error of the values. Making it is collective, and calling it is not.

    Args:
        model: The forward model.
        reference: The (P, M) values of the body without objects.
        prior: Its bounds are used.
        calibration: Its `contacts` and `drift` are used, and the ratio `correction` allows each value any gain.

    Attributes:
        mesh: The image's mesh.
        conductivity: The reference's σ₀ in S/m.
        dry: The electrodes, from 0, that have no values and that the image has under gas.
    """

    def __init__(self, model: ForwardModel, reference: Array, prior: Prior, calibration: Calibration) -> None:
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
        self._changes = self._derivative(rest)[:-1].astype(float)
        uniform = np.full(model.conductivity_space.dofmap.index_map.size_local, self.conductivity)
        contacts = model.contact_derivative(model.solution(uniform, fit.contact_impedance))
        drifts = _CONTACT_DRIFT * (1 + usual_lengths(model) / self.conductivity / fit.contact_impedance)
        self._nuisances = contacts * (drifts / _USUAL_ERROR)[:, None] * (calibration.contacts == "joint")

        self._known = np.isfinite(reference).ravel()
        measured, expected = np.nan_to_num(reference).ravel(), rest.values
        usual = np.median(np.abs(expected[self._known]))
        self._sizes = np.hypot(expected, max(usual, 0.01 * np.abs(expected).max()) / 2)
        # Near a zero of the model a ratio means nothing, and the difference stands in.
        steady = np.abs(measured - expected) < 0.6 * np.maximum(np.abs(measured), np.abs(expected))
        if calibration.correction == "ratio":
            steady |= (measured * expected > 0) & (np.abs(expected) > self._sizes / 10)
        self._gain = np.divide(expected, measured, out=np.ones(len(measured)), where=steady)
        self._offset = self._gain * measured - expected
        if not model.homogeneous or model._discretisation.cells.metrics is None:
            self._check_form(model, fit.contact_impedance)

        self._blocked, self._rank = DryElectrodes(model.protocol, reference), min(pairs, _ROWS * count, _MOST_ROWS)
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
        self._state: tuple[Reduction | None, tuple[int, ...], bool] = None, (), False
        self.dry: tuple[int, ...] = ()
        self._use(self._known, ())

    def _at(self, x: Array) -> _Iterate:
        contrasts = self._small.means @ x[:-1]
        ratios = np.exp(x[-1]) * (1 + contrasts) / (1 - contrasts)
        solution = self._small.solve(ratios)
        return _Iterate(x, contrasts, ratios, solution, self._small.measure(solution.transfer))

    def _derivative(self, iterate: _Iterate) -> np.ndarray:
        return self._small.derivative(iterate.solution, 2 / (1 - iterate.contrasts**2))

    def _check_form(self, model: ForwardModel, impedance: Array) -> None:
        """Refuse a form whose answer to a smooth change the small model does not share. Collective."""
        low, span = self.mesh.points.min(axis=0), np.ptp(self.mesh.points, axis=0)
        contrast = 0.2 * np.sin(4 * ((self.mesh.points - low) / span).sum(axis=1))
        space = model.conductivity_space
        points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
        own = nodal_interpolation(self.mesh, points, strict=False) @ contrast
        before, after = (
            model.protocol.measure(model.solution(self.conductivity * (1 + x) / (1 - x), impedance).transfer).ravel()
            for x in (0 * own, own)
        )
        true, small = after - before, self._at(np.append(contrast, 0.0)).values - self._rest.values
        error = np.linalg.norm((small - true) / self._sizes) / np.linalg.norm(true / self._sizes)
        require(
            error < 0.25,
            f"Under this form the tracker's small model misses a change by {100 * error:.0f} %, since it knows only "
            "a conductivity tensor in each cell. Use `reconstruct`.",
        )

    def _reduce(self, key: bytes) -> tuple[Reduction, tuple[int, ...], np.ndarray]:
        """The reduction of some values, the electrodes that have none of them, and the nodes behind those."""
        used, arrays = np.frombuffer(key, bool), (self._sizes, self._changes, self._volumes, self._nuisances)
        idle = self._blocked.unused(used.reshape(self._protocol.shape))
        behind = covered_nodes(self._small.mesh, idle, self.mesh.points)
        return Reduction(self._protocol, used, *arrays, self._rank), idle, behind

    def _use(self, used: np.ndarray, blocked: tuple[int, ...]) -> Reduction:
        """Suit the prior to the values that a frame has, and hold the image at gas on its `blocked` electrodes."""
        reduction, idle, behind = self._reduction_of(used.tobytes())
        # Where the values are only missing, the image alone tells whether gas covers the electrodes.
        covered = bool(behind.any() and (blocked or self._now.x[:-1][behind].mean() < GAS))
        if (reduction, blocked, covered) != self._state:
            solver, sensitivity = self._solver, reduction.sensitivity
            length = self._volumes.sum() ** (1 / self.mesh.dimension)
            typical = np.exp(np.average(np.log(sensitivity), weights=self._volumes))
            local = _WEIGHT * length * (np.full_like(sensitivity, typical) if covered else sensitivity)
            solver.set_variation(local[self.mesh.cells].mean(axis=1)[:, None, None] * self._gradients)
            self._pull = _AREA_COST / length * local * self._volumes
            solver.pull[-1] = _DRIFT_COST * self._pull.sum() / 2
            self._pull *= _SPARSITY_IF_DRY if covered else 1.0
            if blocked != self._state[1]:
                held = covered_nodes(self._small.mesh, blocked, self.mesh.points)
                solver.upper[:-1] = np.where(held, solver.lower[:-1], 1 - 2 / (1 + self._limits[1]))
                self._start, self._now = (
                    self._at(np.clip(x, solver.lower, solver.upper)) for x in (self._rest.x, self._now.x)
                )
            self._state, self.dry = (reduction, blocked, covered), idle * covered
            self._forget()
        return reduction

    def _forget(self) -> None:
        self._solver.forget()
        self._secant = True
        self._linearised: Array | None = None
        self._steps_for = 0.0, 0.0

    def __call__(self, frame: Array) -> Tracked:
        """Take one frame of (P, M) values, with NaN for what is missing."""
        with np.errstate(over="ignore", invalid="ignore"):
            dry = self._blocked(frame)
        used = self._known & np.isfinite(frame).ravel()
        if dry:
            used &= ~self._blocked.touching(dry).ravel()
        if np.count_nonzero(used) < _FEWEST_VALUES:
            return self._image(spoilt="Nearly all its values are missing.")
        data, expected = self._gain * frame.ravel(), self._rest.values
        large = used & (np.abs(expected) > self._sizes / 2)
        ratios = data[large] / expected[large]
        scale = float(np.partition(ratios, len(ratios) // 2)[len(ratios) // 2]) if len(ratios) else 1.0
        reduction = self._use(used, dry)
        size = float(np.abs(reduction.whitened(data)).mean() / np.abs(reduction.whitened(expected)).mean())
        if not (scale > 0 and 1 / _WIDEST < size < _WIDEST):
            return self._image(spoilt="Its values are zero, or differ from the reference's in sign or unit.")
        data -= scale * self._offset
        noise, gross = reduction.noise(reduction.whitened(self._now.values - data))
        if reduction.redundant and noise > _SPOILT * size:
            return self._image(spoilt=f"Its values break reciprocity by {100 * noise / size:.0f} % each.")

        def residual(values: Array) -> np.ndarray:
            return reduction(reduction.whitened(values - data) - gross)

        flat = residual(scale * expected if self._drifts else self._start.values)
        change = float(np.sqrt(flat @ flat / reduction.count))
        level = float(np.linalg.norm([noise, _LEAST_ERROR * size, _MODEL_ERROR * change]))
        left = residual(self._now.values)
        if flat @ flat < left @ left / 2:
            # The last image is worse than none.
            drift = np.clip(self._exponent * np.log(scale), self._solver.lower[-1], self._solver.upper[-1])
            self._now = self._at(np.append(self._start.x[:-1], drift))
            self._forget()
        left = self._steps(reduction, residual, level, slight=change < _SLIGHT * size and not self.dry)
        misfit = float(np.sqrt(left @ left / reduction.count))
        unexplained = misfit / change if misfit > 3 * max(noise, _LEAST_ERROR * size) else 0.0
        return self._image(unexplained=unexplained, left_out=dry, gross_errors=int(np.count_nonzero(gross)))

    def _steps(
        self, reduction: Reduction, residual: Callable[[Array], np.ndarray], level: float, *, slight: bool
    ) -> np.ndarray:
        """Move the image towards a frame, and return the residual that is left.

        A small object changes the data in proportion to its contrast. So the uniform body's Jacobian, which costs
        nothing, is a better secant for its motion than the Jacobian at its last place, and a `slight` change starts so.
        """
        left, enough = residual(self._now.values), (level * (2 if slight else 1)) ** 2 * reduction.count
        self._secant = slight and (self._secant or left @ left > enough)
        for _ in range(_MOST_STEPS):
            self._prepare(reduction, level, self._uniform() if self._secant else self._now)
            before = left @ left / (2 * level) + self._solver.regulariser(self._now.x)
            step = self._solver.solve(self._now.x, left, level, _ITERATIONS // (1 + slight)) - self._now.x
            for relaxation in (1.0, 0.4, 0.1):
                trial = self._at(self._now.x + relaxation * step)
                remaining = residual(trial.values)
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

    def _prepare(self, reduction: Reduction, level: float, point: _Iterate) -> None:
        """Renew the Jacobian, the steps and the tangent of the concave prior, as far as they are out of date."""
        now, solver = self._now, self._solver
        sizes = np.abs(now.x[:-1])
        solver.pull[:-1] = self._pull / (1 + sizes / _KNEE)
        amplitude = _STRIDE * max(float(sizes.max()), 0.05)
        last = self._linearised
        stale = last is None or (last is not point.ratios and np.abs(np.log(point.ratios / last)).max() > _STALE)
        if stale:
            solver.set_jacobian(self._derivative(point), reduction.mixing)
            self._linearised = point.ratios
        earlier, allowed = self._steps_for
        if stale or not (allowed / 3 < level <= allowed and earlier / 2 < amplitude < 2 * earlier):
            self._steps_for = amplitude, 1.5 * level
            solver.set_steps(*self._steps_for)

    def _image(self, **remarks: object) -> Tracked:
        x = self._now.x
        background = self.conductivity * float(np.exp(x[-1]))
        return Tracked(background * np.clip((1 + x[:-1]) / (1 - x[:-1]), *self._limits), background, **remarks)  # type: ignore[arg-type]
