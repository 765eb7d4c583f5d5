"""The forward model: from conductivity to data, and its derivatives."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from cem_fenicsx.errors import InputError, SolverError
from cem_fenicsx.forward.conductivity_map import ConductivityMap
from cem_fenicsx.forward.linear_solver import given_options
from cem_fenicsx.forward.matrix import Discretisation
from cem_fenicsx.forward.memory import choose_direct
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.forward.sensitivity import Sensitivity
from cem_fenicsx.forward.system import ElectrodeSystem
from cem_fenicsx.forward.transfer_operator import StiffnessMap, TransferOperator
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.transfer import evaluate, is_piecewise_linear
from cem_fenicsx.parallel import Array, dense_matrix, single_threaded_blas
from cem_fenicsx.petsc import collect_garbage
from cem_forms.electrode_model import ElectrodeModel, kirchhoff_basis

_DEFAULT_IMPEDANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Solution:
    """The state of the body at one conductivity, from which all data and derivatives follow.

    Attributes:
        conductivity: This rank's conductivity dofs.
        contact_impedance: (L,) in Ω·m².
        transfer: The symmetric (L, L) matrix T from a pattern to its response: admittance or resistance.
        voltages: (L, L) electrode voltages; column l belongs to the unit pattern e_l.
        fields: (local dofs, L) potentials with one electrode at 1 V and the others at 0 V.
    """

    conductivity: Array
    contact_impedance: Array
    transfer: Array
    voltages: Array
    fields: Array


class ForwardModel:
    """The complete electrode model of a body under a protocol.

    One factorisation and L solves give the data of every pattern and the whole Jacobian.

    Args:
        body: The mesh and its electrodes.
        protocol: What is driven and measured.
        contact_impedance: In Ω·m², one value or one an electrode. By default the body's, or 1e-5.
        degree: Of the potential, 1 or 2.
        options_prefix: PETSc options that start with it configure the linear solver.

    Attributes:
        conductivity_space: The piecewise linear space of the conductivity.
    """

    def __init__(
        self,
        body: Body,
        protocol: Protocol,
        contact_impedance: ArrayLike | None = None,
        *,
        degree: int = 2,
        options_prefix: str = "cem_",
    ) -> None:
        if degree not in (1, 2):
            raise InputError(f"The degree of the potential must be 1 or 2, not {degree!r}.")
        if protocol.electrode_count != body.electrode_count:
            raise InputError(
                f"The protocol is for {protocol.electrode_count} electrodes, but the body has "
                f"{body.electrode_count}. Give the patterns as [pattern, electrode]."
            )
        self.body, self.protocol, self.degree = body, protocol, degree
        if contact_impedance is None:
            contact_impedance = _DEFAULT_IMPEDANCE if body.contact_impedance is None else body.contact_impedance
        self.contact_impedance = _checked_impedance(contact_impedance, body.electrode_count)
        self._direct, self._options_prefix = choose_direct(body, degree), options_prefix
        self._options = given_options(options_prefix)
        forms = ElectrodeModel(body.mesh.topology.dim, degree)
        vertex_space = fem.functionspace(body.mesh, forms.conductivity_element)
        self._discretisation = Discretisation(body, fem.functionspace(body.mesh, forms.potential_element), vertex_space)
        self._systems: dict[np.dtype, ElectrodeSystem] = {}
        self.conductivity_space = (
            vertex_space
            if body.conductivity_mesh is None
            else fem.functionspace(body.conductivity_mesh, ("Lagrange", 1))
        )
        self._map = ConductivityMap(self.conductivity_space, vertex_space)
        self._last: Solution | None = None

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator of the body."""
        return self.body.comm

    @property
    def potential_space(self) -> fem.FunctionSpace:
        """The space of the electric potential."""
        return self._discretisation.space

    @property
    def electrode_areas(self) -> Array:
        """(L,) areas of the meshed electrodes in m²."""
        return self._discretisation.contacts.areas * self.body.depth

    def solve(self, conductivity: fem.Function | float) -> Array:
        """The [pattern, measurement] data for a conductivity in S/m, the same on every rank."""
        with single_threaded_blas():
            return self.protocol.measure(self.solution(self.nodal_values(conductivity)).transfer)

    def potential(self, conductivity: fem.Function | float, pattern: int) -> fem.Function:
        """The potential in V inside the body under `protocol.patterns[pattern]`."""
        solution = self.solution(self.nodal_values(conductivity))
        potential = fem.Function(self.potential_space, name="potential")
        potential.x.array[:] = solution.fields @ (solution.voltages @ self.protocol.patterns[pattern])
        return potential

    def jacobian(self, conductivity: fem.Function | float) -> PETSc.Mat:
        """The dense matrix ∂ data.ravel() / ∂ conductivity dofs. It costs no solve beyond those of `solve`."""
        with single_threaded_blas():
            columns = self.data_derivative(self.solution(self.nodal_values(conductivity)))
        collect_garbage(self.comm)
        return dense_matrix(self.comm, columns)

    def nodal_values(self, conductivity: fem.Function | float) -> Array:
        """This rank's dofs of a conductivity given as a number or a function, checked to be positive."""
        owned = self.conductivity_space.dofmap.index_map.size_local
        if isinstance(conductivity, Real):
            values = np.full(owned, float(conductivity))
        elif not isinstance(conductivity, fem.Function) or not is_piecewise_linear(conductivity.function_space):
            raise InputError("The conductivity must be a number, or a Function on model.conductivity_space.")
        elif conductivity.function_space.mesh is self.conductivity_space.mesh:
            values = conductivity.x.array[:owned].copy()
        else:
            values = evaluate(conductivity, self.conductivity_space.tabulate_dof_coordinates()[:owned])
        bad = self.comm.allreduce(int(np.count_nonzero(~(np.isfinite(values) & (values > 0)))))
        if bad:
            raise InputError(f"The conductivity must be positive and finite, but at {bad} nodes it is not.")
        return values

    def solution(self, conductivity: Array, contact_impedance: Array | None = None) -> Solution:
        """Solve for this rank's conductivity dofs. The last solution is kept, so asking again is free."""
        impedance = self.contact_impedance if contact_impedance is None else contact_impedance
        last = self._last
        unchanged = (
            last is not None
            and np.array_equal(last.conductivity, conductivity)
            and np.allclose(last.contact_impedance, impedance, rtol=1e-15, atol=0.0)
        )
        if self.comm.allreduce(unchanged, op=MPI.LAND) and last is not None:
            return last
        self._last = last = None
        collect_garbage(self.comm)
        system = self._system(np.result_type(conductivity, impedance, float))
        fields, admittance = system.solve(self._map.apply(conductivity), impedance)
        if not np.isfinite(admittance).all():
            raise SolverError("The forward solve gave values that are not finite. Check the conductivity.")
        transfer = admittance * self.body.depth
        voltages = np.eye(len(transfer))
        if self.protocol.drive == "current":
            basis = np.array(kirchhoff_basis(len(transfer)), dtype=float)
            transfer = voltages = basis @ np.linalg.solve(basis.T @ transfer @ basis, basis.T)
        self._last = Solution(conductivity.copy(), np.array(impedance), transfer, voltages, fields)
        return self._last

    def data_derivative(self, solution: Solution) -> Array:
        """(owned dofs, P·M): this rank's columns of the Jacobian of the data."""
        protocol, (patterns, measurements) = self.protocol, self.protocol.shape
        driven = solution.fields @ (self._sign * solution.voltages @ protocol.patterns.T)
        shared = protocol.measurements.ndim == 2
        probes = solution.voltages @ protocol.measurements.T if shared else solution.voltages

        def pack(batch: Array) -> Array:
            if not shared:
                batch = (batch.swapaxes(0, 1) @ protocol.measurements.mT).swapaxes(0, 1)
            return batch.reshape(len(batch), -1)

        return self._sensitivity.contract(driven, solution.fields @ probes, pack, patterns * measurements)

    def transfer_derivative(self, solution: Solution) -> Array:
        """(owned dofs, L(L−1)/2): ∂T_kl/∂σ_i for k < l, which by reciprocity and Kirchhoff is all of ∂T."""
        count = self.body.electrode_count
        upper = np.ravel_multi_index(np.triu_indices(count, 1), (count, count))
        fields = solution.fields @ solution.voltages
        return self._sensitivity.contract(
            fields, fields, lambda batch: self._sign * batch.reshape(len(batch), -1).take(upper, axis=1), len(upper)
        )

    def transfer_operator(self, solution: Solution) -> TransferOperator:
        """`transfer_derivative` as products, in memory that does not grow with L²."""
        return TransferOperator(self._stiffness, self._map, solution.fields @ solution.voltages, self._sign)

    def contact_derivative(self, solution: Solution) -> Array:
        """(L, L(L−1)/2): ∂T_kl/∂ log ζ_j for k < l, the same on every rank."""
        first, second = np.triu_indices(self.body.electrode_count, 1)
        shares = self._discretisation.contacts.contract(solution.fields @ solution.voltages, solution.voltages)
        by_admittance = self._sign * self.comm.allreduce(shares[:, first, second])
        return -by_admittance / solution.contact_impedance[:, None]

    def _system(self, dtype: np.dtype) -> ElectrodeSystem:
        """The real or the complex system, which is built at its first use."""
        if dtype not in self._systems:
            self._systems[dtype] = ElectrodeSystem(
                self._discretisation, dtype, direct=self._direct, given=self._options, prefix=self._options_prefix
            )
        return self._systems[dtype]

    def _mesh_moved(self) -> None:
        """Take up new coordinates of the mesh. The conductivity moves with the nodes. Collective."""
        self._discretisation.measure()
        for system in self._systems.values():
            system.measure()
        self._last = None
        vars(self).pop("_stiffness", None)

    @property
    def _sign(self) -> float:
        """The factor in ∂T = factor · Φᵀ ∂A Φ. Under current drive T inverts the admittance."""
        return self.body.depth * (-1.0 if self.protocol.drive == "current" else 1.0)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity(self._discretisation.cells, self._map)

    @cached_property
    def _stiffness(self) -> StiffnessMap:
        return StiffnessMap(self._discretisation)


def _checked_impedance(contact_impedance: ArrayLike, count: int) -> Array:
    values = np.asarray(contact_impedance)
    if values.dtype.kind not in "fiu" or values.shape not in ((), (1,), (count,)):
        raise InputError(f"Give the contact impedance as one real number, or {count}: one an electrode.")
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError("The contact impedance must be positive and finite. For ideal contact use 1e-7 Ω·m².")
    return np.full(count, values, dtype=float)
