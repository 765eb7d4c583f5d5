"""A Gaussian posterior that is linearised once, and kept as a matrix from the data to the unknowns."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

from cem_fenicsx.arrays import Array
from cem_fenicsx.inverse.fit import Posed
from cem_fenicsx.inverse.likelihood import Errors
from cem_fenicsx.optim.hessian import Hessian, regulariser_model
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.runtime.parallel import global_sum

# Patterns whose variance is less than this share of the errors' count as ones that the unknowns cannot make.
_FAINTEST = 6e-4


@dataclass(frozen=True, eq=False)
class LinearMap:
    """The mean C Jᵀ (J C Jᵀ + I)⁻¹ W y of the unknowns, for a change y of the data. Using it is serial.

    W whitens the errors, J is the whitened Jacobian, and C the prior's covariance. The map is held in terms of the
    eigenvectors of J C Jᵀ, which are the patterns that the unknowns make in the data.

    Attributes:
        errors: Those of the data, with W.
        patterns: (m, r) the eigenvectors.
        variances: (r,) their eigenvalues.
        unknowns: (k, r) the change of the unknowns for a unit of each pattern.
    """

    errors: Errors
    patterns: Array
    variances: Array
    unknowns: Array

    @classmethod
    def of_parameters(cls, errors: Errors, jacobian: Array, spreads: Array) -> Self:
        """The map for k independent parameters with these `spreads`, given their (k, m) whitened derivatives."""
        root = jacobian.T * spreads
        wide = len(root) <= root.shape[1]
        gram = root @ root.T if wide else root.T @ root
        variances, vectors = scipy.linalg.eigh(gram, subset_by_value=(_FAINTEST, np.inf))
        patterns = vectors if wide else root @ vectors / np.sqrt(variances)
        return cls(errors, patterns, variances, spreads[:, None] * (root.T @ patterns) / (1 + variances))

    @classmethod
    def of_field(cls, posed: Posed) -> Self:
        """The map to this rank's dofs of a posterior's one field, whose Jacobian is stored reduced. Collective."""
        likelihood, start = posed.posterior.likelihood, posed.start
        jacobian = posed.posterior.linearise(start).jacobian
        assert isinstance(jacobian, DenseJacobian)
        _, curvature = regulariser_model(posed.stages[0], start.array_r.copy())
        with Hessian(jacobian, curvature, np.zeros(start.local_size)) as hessian:
            gain = hessian.gain()
        curvature.destroy()
        # The Jacobian times the gain has the eigenvalues λ / (1 + λ).
        shares, vectors = jacobian.comm.bcast(np.linalg.eigh(global_sum(jacobian.comm, jacobian.columns.T @ gain)))
        shares = np.clip(shares, 0, 1 - 1e-9)
        return cls(likelihood.errors, likelihood.factors[0] @ vectors, shares / (1 - shares), gain @ vectors)

    def whitened(self, changes: Array, trust: Array | float = 1.0, error: float = 1.0) -> Array:
        """W y for (n, data) changes y. A value that is NaN becomes what the others predict.

        Args:
            trust: For each of the m used values, its variance under W over its true one, from 0 to 1.
            error: The errors with which values are predicted, as a multiple of those of W.
        """
        changes, trust = changes[:, self.errors.used], np.broadcast_to(trust, len(self.patterns))
        missing = np.isnan(changes) & (trust > 0)
        whitened = np.ascontiguousarray((self.errors.whitening @ np.where(np.isnan(changes), 0.0, changes).T).T)
        groups: dict[bytes, list[int]] = {}
        for frame in np.flatnonzero(missing.any(axis=1) | (trust < 1).any()).tolist():
            groups.setdefault(missing[frame].tobytes(), []).append(frame)
        explained = self.variances / (self.variances + error**2)
        for frames in groups.values():
            # Each doubtful value gets an error of its own, which is fitted and taken off.
            own = np.where(missing[frames[0]], 0.0, trust)
            columns, own = self.errors.whitening[:, own < 1], own[own < 1]
            columns = columns if isinstance(columns, np.ndarray) else columns.toarray()
            rows = columns.T - columns.T @ self.patterns * explained @ self.patterns.T
            system = rows @ columns + np.diag(np.sum(columns**2, axis=0) * own / (1 - own))
            whitened[frames] -= np.linalg.solve(system, rows @ whitened[frames].T).T @ columns.T
        return whitened
