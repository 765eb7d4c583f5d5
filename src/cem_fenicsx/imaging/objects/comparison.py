"""The data of one frame against any image, in directions in which their errors are independent."""

from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.linalg

from cem_fenicsx.imaging.misfit import Misfit
from cem_fenicsx.imaging.objects.errors import Errors
from cem_fenicsx.instrument.reciprocity import pair_map, thin_factors
from cem_fenicsx.inverse.field import Field, Parametrisation
from cem_fenicsx.inverse.robust import huber_weights
from cem_fenicsx.parallel import Array, global_sum, on_root

# Clutter falls with this power of the sensitivity: half way between equal strength and equal effect everywhere.
_FALL = 0.5


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivatives of the m rows: `by_pairs` times `mixing` by log σ at this rank's dofs, and (k, m) `by_sides`."""

    comm: MPI.Comm
    by_pairs: Array
    mixing: Array
    by_sides: Array

    def along(self, directions: Array) -> Array:
        """(p + k, m) the derivatives along (p, dofs) changes of log σ, and then by the side unknowns. Collective."""
        return np.vstack([global_sum(self.comm, directions @ self.by_pairs) @ self.mixing, self.by_sides])


class Comparison:
    """Compares images with a frame, and allows for noise and for clutter. All methods are collective.

    Clutter is a faint random field in the background. It stands for whatever a real body has besides its
    objects, and for the error of the model, which mimics such a field. The rows are the eigenvectors of its
    covariance.

    Args:
        misfit: The misfit of the pixel image.
        field: The mesh of the image.
        parametrisation: That of the misfit.
        x: The pixel image, which tells the gross errors and the sensitivity.

    Attributes:
        first_image: The image x, as log(σ/σ₀) at this rank's dofs.
        sides: The side unknowns of x, which have the prior `means` and `spreads`, and lower and upper `bounds`.
        errors: How large the errors of the rows are.
    """

    def __init__(self, misfit: Misfit, field: Field, parametrisation: Parametrisation, x: PETSc.Vec) -> None:
        self.misfit, self.field, self._parametrisation, self._x = misfit, field, parametrisation, x.copy()
        comm, whitening = field.comm, misfit.whitening
        self.sides = comm.bcast(x.array_r[field.size :].copy(), root=comm.size - 1)
        self.bounds = [np.broadcast_to(b, self.sides.shape) for b in (misfit.scalars.lower, misfit.scalars.upper)]
        self.first_image = np.log(parametrisation.coefficient(x.array_r[: field.size]) / parametrisation.background)
        self._plain = parametrisation.coefficient(np.full(field.size, parametrisation.centre))
        tangent, self.means = misfit.tangent(x), misfit.prior_means(x)
        self.spreads, roots, used = tangent.spreads, np.sqrt(huber_weights(tangent.misfit)), whitening.used
        columns = np.column_stack([pair_map(misfit.model.protocol, used), misfit.storage.offset[used]])
        basis, mixing = thin_factors(roots[:, None] * (whitening.matrix @ columns))
        start = self.vector(np.zeros(field.size), self.sides)
        by_nodes = self._by_pairs(start)[0] @ mixing[:, :-1].T
        density = np.maximum(np.linalg.norm(by_nodes, axis=1) / field.volumes, 1e-300)
        weights = (density / np.exp(field.mean(np.log(density)))) ** -_FALL
        self._scales = weights * np.sqrt(field.measure / field.volumes)
        by_nodes *= self._scales[:, None]
        gram = global_sum(comm, by_nodes.T @ by_nodes)
        values, vectors = on_root(comm, lambda: scipy.linalg.eigh(gram, driver="evd"))
        self.errors = Errors(values)
        self._rows, self._mixing = roots[:, None] * (basis @ vectors), mixing[:, :-1].T @ vectors

    def vector(self, image: Array, sides: Array) -> PETSc.Vec:
        """The misfit's unknowns for log(σ/σ₀) at this rank's dofs. The vector is reused by the next call."""
        size = self.field.size
        self._x.array[:size] = self._parametrisation.unknown(self._plain * np.exp(np.clip(image, -12, 12)))
        if len(self._x.array) > size:
            self._x.array[size:] = sides
        return self._x

    def residual(self, image: Array, sides: Array) -> Array:
        """(m,) the difference between the data of an image and the frame."""
        misfit = self.misfit
        difference = misfit.predict(self.vector(image, sides)).data - misfit.data
        return (misfit.whitening.matrix @ difference[misfit.whitening.used]) @ self._rows

    def _by_pairs(self, x: PETSc.Vec) -> tuple[Array, Array]:
        tangent, values = self.misfit.tangent(x), x.array_r[: self.field.size]
        by_pairs = self.misfit.model.transfer_derivative(tangent.solution)
        by_log = self._parametrisation.coefficient(values) / self._parametrisation.slope(values)
        by_pairs *= (tangent.slopes * by_log)[:, None]
        return by_pairs, tangent.by_sides

    def slopes(self, image: Array, sides: Array) -> Slopes:
        """The derivatives of `residual`."""
        by_pairs, by_sides = self._by_pairs(self.vector(image, sides))
        return Slopes(self.field.comm, by_pairs, self._mixing, by_sides @ self._rows)

    def remainder(self, image: Array, sides: Array, allowed: float) -> Array:
        """The least clutter that brings an image's misfit down to `allowed` times the noise, as log σ at the dofs."""
        amounts, squares = np.zeros_like(image), allowed**2 * len(self._rows)
        for _ in range(2):
            whole = image + self._scales * amounts
            residual, slopes = self.residual(whole, sides), self.slopes(whole, sides)
            rows = self._scales[:, None] * slopes.by_pairs @ slopes.mixing
            gram, aim = (global_sum(self.field.comm, part @ rows) for part in (rows.T, amounts))
            values, vectors = np.linalg.eigh(gram)
            aim, ridges = (aim - residual) @ vectors, values[-1] * np.geomspace(10, 1e-7, 60)[:, None]
            enough = np.sum((aim * ridges / (values + ridges)) ** 2, axis=1) < squares
            amounts = rows @ (vectors @ (aim / (values + ridges[enough.argmax() if enough.any() else -1])))
            amounts = np.clip(self._scales * amounts, -2, 2) / self._scales
        return self._scales * amounts
