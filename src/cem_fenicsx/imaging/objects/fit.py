"""The parameters of a scene that explain a frame best, and the evidence for that scene."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from cem_fenicsx.imaging.objects.errors import Levels
from cem_fenicsx.imaging.objects.outline import CONTRAST, RADIUS
from cem_fenicsx.imaging.objects.scene import Scene, Stage
from cem_fenicsx.parallel import Array

_ITERATIONS = 15
# A fit ends when the next step would gain less than this in the logarithm of the evidence.
_TOLERANCE = 0.5


@dataclass(frozen=True, eq=False)
class Fit:
    """A scene with the linear model of the data around it, and the Gaussian posterior that follows.

    Attributes:
        levels: Those of the noise and of the clutter.
        residual: (m,) the rows of the comparison.
        jacobian: (parameters, m) their derivatives.
    """

    stage: Stage
    scene: Scene
    levels: Levels
    residual: Array
    jacobian: Array

    @cached_property
    def deviations(self) -> Array:
        """(m,) the standard deviations of the rows."""
        return self.stage.comparison.errors.deviations(self.levels)

    @cached_property
    def objective(self) -> float:
        """Half the squares of the misfit and of the prior."""
        (mean, spreads), folds = self.stage.prior(self.scene), self.stage.folds(self.scene)[0]
        parts = self.residual / self.deviations, (self.scene.parameters - mean) / spreads, folds
        return sum(float(part @ part) for part in parts) / 2

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The Gauss–Newton Hessian of the objective, and its gradient."""
        (mean, spreads), (folds, by_folds) = self.stage.prior(self.scene), self.stage.folds(self.scene)
        rows = np.hstack([self.jacobian / self.deviations, by_folds])
        gradient = rows @ np.append(self.residual / self.deviations, folds)
        return rows @ rows.T + np.diag(spreads**-2.0), gradient + (self.scene.parameters - mean) / spreads**2

    @cached_property
    def root(self) -> Array:
        """The triangular matrix R for which RᵀR is the covariance of the parameters."""
        spreads = self.stage.prior(self.scene)[1]
        factor = np.linalg.cholesky(self.derivatives[0] * spreads * spreads[:, None])
        return scipy.linalg.solve_triangular(factor, np.diag(spreads), lower=True)

    @cached_property
    def cost(self) -> float:
        """Minus the logarithm of the evidence, by Laplace's approximation."""
        narrowing = np.log(self.stage.prior(self.scene)[1] / self.root.diagonal()).sum()
        return float(self.objective + np.log(self.deviations).sum() + narrowing + self.stage.rarity(self.scene))

    @property
    def contrasts(self) -> tuple[Array, Array]:
        """The log |contrast| of each outline, and its standard deviation."""
        places = CONTRAST + self.stage.width * np.arange(len(self.scene.outlines))
        return self.scene.parameters[places], np.linalg.norm(self.root[:, places], axis=0)

    def significance(self, index: int) -> float:
        """An outline's contrast times its size, over the standard deviation of that product."""
        columns = self.root[:, index * self.stage.width :]
        return 1 / float(
            np.linalg.norm(columns[:, CONTRAST] + self.scene.outlines[index].dimension * columns[:, RADIUS])
        )

    def step(self, damping: float = 0.0) -> tuple[Array, float]:
        """The damped Newton step, in which a parameter that would pass a bound stops there, and its expected gain."""
        (hessian, gradient), (lower, upper) = self.derivatives, self.stage.room(self.scene)
        damped = hessian + np.diag(damping / self.stage.strides(self.scene) ** 2)
        step, free = np.zeros_like(gradient), lower < upper
        while free.any():
            load = gradient[free] + damped[np.ix_(free, ~free)] @ step[~free]
            step[free] = -scipy.linalg.cho_solve(scipy.linalg.cho_factor(damped[np.ix_(free, free)]), load)
            beyond = (step < lower) | (step > upper)
            step, free = np.clip(step, lower, upper), free & ~beyond
            if not beyond.any():
                break
        return step, float(-step @ (gradient + hessian @ step / 2))

    def renewed(self, damping: float) -> "Fit":
        """The same with the levels and the roughnesses that are likeliest after a step with this damping."""
        stage, step = self.stage, self.step(damping)[0]
        leverage = np.sum((self.root @ self.jacobian) ** 2, axis=0) / self.deviations**2
        known = 1 - np.sum(self.root**2, axis=0) / stage.prior(self.scene)[1] ** 2
        levels = stage.comparison.errors.levels(self.residual + step @ self.jacobian, 1 - leverage)
        return replace(self, levels=levels, scene=stage.with_roughness(self.scene, self.scene.parameters + step, known))

    def textured(self) -> "Fit":
        """The same with the likeliest texture of the background, if that is uneven."""
        scene, waves, (hessian, gradient) = self.scene, self.stage.waves, self.derivatives
        if scene.texture is None:
            return self
        own = np.zeros(len(gradient), dtype=bool)
        own[len(scene.outlines) * self.stage.width :][: len(scene.amplitudes)] = True
        # The other parameters adapt, and the waves' present prior is taken out.
        shares = scipy.linalg.cho_solve(scipy.linalg.cho_factor(hessian[~own][:, ~own]), hessian[~own][:, own]).T
        whole = hessian[own][:, own] - shares @ hessian[~own][:, own]
        load = whole @ scene.amplitudes - gradient[own] + shares @ gradient[~own]
        rows = (self.jacobian[own] - shares @ self.jacobian[~own]) / self.deviations
        priors = shares / self.stage.prior(scene)[1][~own]
        return replace(self, scene=replace(scene, texture=waves.likeliest(rows @ rows.T + priors @ priors.T, load)))


def fit_scene(stage: Stage, scene: Scene, rival: float = np.inf) -> Fit:
    """Fit by the method of Levenberg and Marquardt, but give up once the cost cannot fall below a `rival`. Collective.

    The parameters are few, and every rank holds them all. The noise, the clutter and the roughnesses are estimated
    anew at each step. They start high, so coarse features settle before fine ones count.
    """
    comparison, damping, image = stage.comparison, 0.1, stage.image(scene)
    residual = comparison.residual(image, scene.sides)
    levels = comparison.errors.levels(residual)
    if scene.texture:
        # The waves get the first chance to explain what clutter would.
        levels = levels._replace(clutter=levels.clutter / 10)
    for iteration in range(_ITERATIONS):
        jacobian = comparison.slopes(image, scene.sides).along(stage.directions(scene))
        # Only what the steps can reach counts as explained: the mesh, too, limits how well an outline fits.
        fit = Fit(stage, scene, levels, residual, jacobian).textured()
        fit = fit.renewed(damping if iteration else 0.0).renewed(damping if iteration else 0.0)
        gain, strides = fit.step()[1], stage.strides(scene)
        if gain < _TOLERANCE or fit.cost - 1.5 * gain - 10 * (iteration < 2) > rival:
            break
        for _ in range(4):
            while np.abs((step := fit.step(damping)[0]) / strides).max() > 1:
                damping *= 3
            step, expected = comparison.field.comm.bcast(fit.step(damping))
            scene = fit.scene.moved(step)
            image = stage.image(scene)
            trial = replace(fit, scene=scene, residual=comparison.residual(image, scene.sides))
            achieved = fit.objective - trial.objective
            if achieved > 0.6 * expected:
                damping /= 5
            elif achieved < 0.25 * expected:
                # At least the damping under which a step of this length would cost what it was to gain.
                damping = max(3 * damping, expected / max(np.sum((step / strides) ** 2), 1e-12))
            if achieved > 0:
                break
        else:
            break
        fit, levels, residual = trial, trial.levels, trial.residual
        if iteration and achieved < _TOLERANCE / 2:
            break
    return min(fit, fit.renewed(1e12).renewed(1e12), key=lambda last: last.cost) if gain > 2 else fit
