"""The linear system of the electrode model, condensed to the electrodes."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc

from cem_fenicsx.forward.compiled import BilinearForm
from cem_fenicsx.forward.contacts import Contacts
from cem_fenicsx.forward.linear_solver import LinearSolver
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.parallel import Array, global_sum, multiply_columns
from cem_forms.electrode_model import ElectrodeModel


class ElectrodeSystem:
    """A = K(σ) + Σ M_k/ζ_k and B_k = M_k 1/ζ_k, for unit depth in 2D.

    Attributes:
        conductivity: σ at the vertices of the forward mesh.
        space: The space of the potential.
    """

    def __init__(self, body: Body, degree: int, *, direct: bool, prefix: str) -> None:
        forms = ElectrodeModel(body.mesh.topology.dim, degree)
        self._comm = body.comm
        self.space = fem.functionspace(body.mesh, forms.potential_element)
        self.conductivity = fem.Function(fem.functionspace(body.mesh, forms.conductivity_element))
        self.contacts = Contacts(body, self.space, forms)
        self._conduction = BilinearForm(body.comm, forms.conduction()).bind(
            self.space, {forms.conductivity: self.conductivity}
        )
        self._matrix = fem_petsc.create_matrix(self._conduction)
        self._solver = LinearSolver(
            self._matrix, direct=direct, prefix=prefix, prolongation=self._prolongation if degree == 2 else None
        )
        self._owned = self.space.dofmap.index_map.size_local
        self._fields = la.vector(self.space.dofmap.index_map, body.electrode_count)
        self._robin_rows = [self._robin_pattern(k) for k in range(body.electrode_count)]

    def _prolongation(self) -> PETSc.Mat:
        matrix = fem_petsc.interpolation_matrix(self.conductivity.function_space, self.space)
        matrix.assemble()
        return matrix

    def _robin_pattern(self, electrode: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        matrix, dofs = self.contacts.matrices[electrode], self.contacts.dofs[electrode].astype(PETSc.IntType)
        return matrix.indptr.astype(PETSc.IntType), dofs[matrix.indices], dofs

    def solve(self, contact_impedance: Array) -> tuple[Array, Array]:
        """The potentials X = A⁻¹B, (local dofs, L), with one electrode at 1 V, and the (L, L) admittance."""
        admittances = 1.0 / contact_impedance
        self._assemble(admittances)
        fields = self._fields.array.reshape(-1, len(admittances))
        fields[:] = 0.0
        for k, (dofs, load) in enumerate(zip(self.contacts.dofs, self.contacts.loads, strict=True)):
            fields[dofs, k] = admittances[k] * load
        self._fields.scatter_reverse(la.InsertMode.add)
        loads = np.array(fields[: self._owned], order="F")
        fields[: self._owned] = self._solver.solve(loads)
        self._fields.scatter_forward()

        coupling = admittances[:, None] * self.contacts.currents(fields)
        if not self._solver.exact:
            # Adding Xᵀ(B − AX) leaves an error of second order in the error of X.
            loads -= multiply_columns(self._matrix, fields[: self._owned])
            coupling += fields[: self._owned].T @ loads
        admittance = -global_sum(self._comm, coupling)
        # The diagonal comes from Kirchhoff's law: computed directly it cancels digits when ζ is small.
        np.fill_diagonal(admittance, 0.0)
        np.fill_diagonal(admittance, -admittance.sum(axis=0))
        return fields.copy(), admittance

    def _assemble(self, admittances: Array) -> None:
        self._matrix.zeroEntries()
        fem_petsc.assemble_matrix(self._matrix, self._conduction)
        for admittance, mass, (starts, columns, rows) in zip(
            admittances, self.contacts.matrices, self._robin_rows, strict=True
        ):
            if len(rows):
                self._matrix.setValuesLocalIJV(starts, columns, admittance * mass.data, addv=True, rowmap=rows)
        self._matrix.assemble()
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
