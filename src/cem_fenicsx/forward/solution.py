"""The solution of the electrode model at one conductivity, and the derivatives that follow from it."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import SolverError
from cem_fenicsx.forward.conductivity_map import ConductivityMap
from cem_fenicsx.forward.linear_solvers import given_options
from cem_fenicsx.forward.matrix import Discretisation
from cem_fenicsx.forward.memory import choose_direct
from cem_fenicsx.forward.multigrid import TOLERANCE, ConjugateGradients
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.forward.sensitivity import Contraction, StiffnessMap, TransferOperator
from cem_fenicsx.forward.system import ElectrodeSystem, TallSystem
from cem_fenicsx.forward.weak_form import WeakForm
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.runtime.petsc import collect_garbage
from cem_forms.electrode_model import Conduction, kirchhoff_basis


@dataclass(frozen=True, eq=False)
class Solution:
    """The state of the body at one conductivity, from which all data and derivatives follow.

    The arrays are complex if the conductivity or the contact impedance is.

    Attributes:
        conductivity: This rank's conductivity dofs.
        contact_impedance: The (L,) impedances in Ω·m².
        transfer: The symmetric (L, L) matrix T that maps a pattern to its response: an admittance or a resistance.
        voltages: The (L, L) electrode voltages, of which column l belongs to the unit pattern e_l.
        fields: The (local dofs, L) potentials with one electrode at 1 V and the others at 0 V. In a tall body
            they belong to unit currents, have the rows of `Waves`, and `voltages` only balances those currents.
        tolerance: The relative error that the admittance may have.
    """

    conductivity: Array
    contact_impedance: Array
    transfer: Array
    voltages: Array
    fields: Array
    tolerance: float = TOLERANCE


class DiscreteModel:
    """The numerical part of a `ForwardModel`, whose arguments it takes. It trusts the arrays that it is given."""

    def __init__(
        self,
        body: Body,
        protocol: Protocol,
        contact_impedance: Array,
        degree: int,
        options_prefix: str,
        form: Conduction | WeakForm | None,
    ) -> None:
        self.body, self.protocol, self.contact_impedance, self.degree = body, protocol, contact_impedance, degree
        self._direct, self._options_prefix = choose_direct(body, degree), options_prefix
        self._options = given_options(options_prefix)
        space, vertex_space = (fem.functionspace(body.mesh, ("Lagrange", k)) for k in (degree, 1))
        # A second model on the same cells is given the first one's terms, since `form` might not return the same again.
        self.weak_form = form if isinstance(form, WeakForm) else WeakForm(body, (space, vertex_space), form)
        self._discretisation = Discretisation(self.weak_form, body, space, vertex_space)
        self._stiffness: StiffnessMap | None = None
        self._systems: dict[np.dtype, ElectrodeSystem] = {}
        coarse = body.conductivity_mesh
        self.conductivity_space = vertex_space if coarse is None else fem.functionspace(coarse, ("Lagrange", 1))
        self._map = ConductivityMap(self.conductivity_space, vertex_space)
        self._last: Solution | None = None

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator over which the body is distributed."""
        return self.body.comm

    @property
    def homogeneous(self) -> bool:
        """Whether the form is shown to be of degree one in σ, so that cσ and ζ/c give c times the admittance."""
        return self.weak_form.conduction.linear

    def solution(
        self, conductivity: Array, contact_impedance: Array | None = None, tolerance: float = TOLERANCE
    ) -> Solution:
        """Solve for this rank's conductivity dofs. The last solution is kept, so asking again is free.

        An iterative solver may leave the admittance with the relative error `tolerance`.
        """
        if self._discretisation.follow_form():
            self._systems, self._last, self._stiffness = {}, None, None
        impedance = self.contact_impedance if contact_impedance is None else contact_impedance
        last, dtype = self._last, np.result_type(conductivity, impedance, float)
        unchanged = (
            last is not None
            and last.fields.dtype == dtype
            and last.tolerance <= tolerance
            and np.array_equal(last.conductivity, conductivity)
            and np.allclose(last.contact_impedance, impedance, rtol=1e-15, atol=0.0)
        )
        if self.comm.allreduce(unchanged, op=MPI.LAND) and last is not None:
            return last
        self._last = last = None
        collect_garbage(self.comm)
        system = self._system(dtype)
        fields, admittance = system.solve(self._map.apply(conductivity), impedance, tolerance)
        tolerance = tolerance if isinstance(system.solver, ConjugateGradients) else TOLERANCE
        if not np.isfinite(admittance).all():
            raise SolverError("The forward solve gave values that are not finite. Check the conductivity.")
        transfer = admittance * self.body.depth
        voltages = np.eye(len(transfer))
        if self.body.tall:
            voltages -= 1 / len(voltages)
            transfer = voltages @ transfer @ voltages
        elif self.protocol.drive == "current":
            basis = np.array(kirchhoff_basis(len(transfer)), dtype=float)
            transfer = voltages = basis @ np.linalg.solve(basis.T @ transfer @ basis, basis.T)
        self._last = Solution(conductivity.copy(), np.array(impedance), transfer, voltages, fields, tolerance)
        return self._last

    def data_derivative(self, solution: Solution) -> Array:
        """Compute this rank's columns of the Jacobian of the data, as (owned dofs, P·M).

        Complex data are holomorphic in γ, so this and the other derivatives are complex ones, with no conjugate.
        """
        protocol, (patterns, measurements) = self.protocol, self.protocol.shape
        driven = solution.fields @ (solution.voltages @ protocol.patterns.T)
        shared = protocol.measurements.ndim == 2
        probes = solution.voltages @ protocol.measurements.T if shared else solution.voltages

        def mix(batch: Array) -> Array:
            return (batch.swapaxes(0, 1) @ protocol.measurements.mT).swapaxes(0, 1)

        kept = np.arange(patterns * measurements)
        return self._sensitivity.contract(
            solution.conductivity, driven, solution.fields @ probes, self._sign, kept, None if shared else mix
        )

    def transfer_derivative(self, solution: Solution, order: np.ndarray | None = None) -> Array:
        """Compute ∂T_kl/∂σ_i for k < l, as (owned dofs, L(L−1)/2). By reciprocity and Kirchhoff that is all of ∂T.

        The pairs come row by row, unless `order` lists their numbers otherwise.
        """
        count = self.body.electrode_count
        upper = np.ravel_multi_index(np.triu_indices(count, 1), (count, count))
        fields = solution.fields @ solution.voltages
        # Round-off in single precision is far below the error of a loose solution.
        kept, single = upper if order is None else upper[order], solution.tolerance > TOLERANCE
        return self._sensitivity.contract(solution.conductivity, fields, fields, self._sign, kept, single=single)

    def transfer_operator(self, solution: Solution) -> TransferOperator:
        """Give `transfer_derivative` as products, in memory that does not grow with L²."""
        stiffness = self._stiffness or StiffnessMap(self._discretisation, self._map.apply(solution.conductivity))
        self._stiffness = stiffness if self.homogeneous else None
        return TransferOperator(stiffness, self._map, solution.fields @ solution.voltages, self._sign)

    def contact_derivative(self, solution: Solution) -> Array:
        """Compute ∂T_kl/∂ log ζ_j for k < l, as (L, L(L−1)/2). It is the same on every rank."""
        first, second = np.triu_indices(self.body.electrode_count, 1)
        if self.body.tall:
            return np.zeros((self.body.electrode_count, len(first)), solution.transfer.dtype)
        shares = solution.voltages.T @ self._discretisation.contacts.contract(solution.fields) @ solution.voltages
        by_admittance = self._sign * self.comm.allreduce(shares[:, first, second])
        return -by_admittance / solution.contact_impedance[:, None]

    def _system(self, dtype: np.dtype) -> ElectrodeSystem:
        """The real or the complex system, which is built at its first use."""
        if dtype not in self._systems:
            self._systems[dtype] = (TallSystem if self.body.tall else ElectrodeSystem)(
                self._discretisation, dtype, direct=self._direct, given=self._options, prefix=self._options_prefix
            )
        return self._systems[dtype]

    def _mesh_moved(self) -> None:
        """Take up new coordinates of the mesh. The conductivity moves with the nodes. Collective."""
        self._discretisation.measure()
        self._last = self._stiffness = None

    @property
    def _sign(self) -> float:
        """The factor in ∂T = factor · Φᵀ ∂A Φ. Under current drive T inverts the admittance."""
        return self.body.depth * (-1.0 if self.protocol.drive == "current" else 1.0)

    @cached_property
    def _sensitivity(self) -> Contraction:
        return Contraction(self._discretisation.waves or self._discretisation.cells, self._map)
