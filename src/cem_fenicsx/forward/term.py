"""One term of the weak form, with the values of its functions, and its local tensors and their derivatives.

The derivatives are UFL's, with the form's own quadrature, so they are exact for the discrete model. UFL cannot
differentiate a cell's diameter or radius, so the shape derivative of a form that holds one is a central difference. The
derivatives by σ take 3.2 kB for each quadratic tetrahedron and 0.9 kB for each quadratic triangle.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh, exterior_facet_indices

from cem_fenicsx.errors import require
from cem_fenicsx.forward import symbolic
from cem_fenicsx.forward.compiled import Kernel, Region
from cem_fenicsx.parallel import Array

type Tabulate = Callable[..., np.ndarray]
"""A function of (cells, d + 1, 3) corners, the cells' numbers, and the dofs in each cell of the term's inputs."""

_REAL = np.dtype(float)
# The cube root of the round-off, which balances the two errors of a central difference.
_STEP = 6e-6


class Term:
    """A bilinear form a(s; u, v) on this rank's cells, where the unknown s is σ or a contact admittance.

    It holds no coordinates, so it serves every mesh with the same cells. All methods are collective, and the
    functions that they return are not.

    Attributes:
        linear: Whether it is linear in the unknown.
        moves_with_cells: Whether its factors stay as they are when a cell deforms.
    """

    def __init__(self, form: ufl.Form, mesh: Mesh, unknown: ufl.Coefficient | ufl.Constant) -> None:
        self._holomorphic = symbolic.is_holomorphic(form, unknown)
        self._form = form = symbolic.with_fixed_quadrature(symbolic.lowered(form))
        self._mesh, self._unknown = mesh, unknown
        self._count = mesh.topology.index_map(mesh.topology.dim).size_local
        self.linear, self.moves_with_cells = symbolic.is_linear(form, unknown), symbolic.moves_with_cells(form)
        self._given = [each for each in (*form.coefficients(), *form.constants()) if each is not unknown]
        for given in self._given:
            require(
                isinstance(given, fem.Function | fem.Constant) and not np.iscomplexobj(_array(given)),
                f"The form holds {given}, which is no real DOLFINx Function or Constant. "
                "Only the conductivity and the contact impedances may be complex.",
            )
        regions = [self._region(integral) for integral in form.integrals()]
        self._parts = dict(regions)
        require(
            all(mesh.comm.allgather(all(np.array_equal(bits, self._parts[key]) for key, bits in regions))),
            "The form uses one subdomain number for two different regions. Give them different tags.",
        )
        self._kernels: dict[tuple, Tabulate] = {}
        self._seen: list[np.ndarray] = []
        self._values: dict[Any, np.ndarray] = {}
        self._revision = 0

    def revision(self) -> int:
        """Take up the present values of the form's functions and constants, and count how often they have changed."""
        if self._given:
            now = [_array(given) for given in self._given]
            same = self._seen and all(map(partial(np.array_equal, equal_nan=True), now, self._seen))
            if not all(self._mesh.comm.allgather(bool(same))):
                self._seen, self._revision = [values.copy() for values in now], self._revision + 1
                self._values = {given: self._packed(given) for given in self._given}
        return self._revision

    def matrices(self, dtype: np.dtype = _REAL) -> Tabulate:
        """The (cells, n, n) matrices, as a function of the unknown."""
        return self._kernel("matrices", dtype, lambda: (self._form,))

    def vertex_matrices(self) -> Tabulate:
        """The (cells, d + 1, d + 1) matrices for linear u and v, as a function of the unknown."""

        def make() -> tuple:
            space = self._linear_space()
            return (ufl.replace(self._form, {a: ufl.Argument(space, a.number()) for a in self._form.arguments()}),)

        return self._kernel("vertex matrices", _REAL, make)

    def values(self) -> Tabulate:
        """The (cells,) values, as a function of the unknown, v and u."""

        def make() -> tuple:
            functions = {a: ufl.Coefficient(a.ufl_function_space()) for a in self._form.arguments()}
            return ufl.replace(self._form, functions), *functions.values()

        return self._kernel("values", _REAL, make)

    def derivatives(self, dtype: np.dtype = _REAL) -> Tabulate:
        """The (cells, n, n) derivatives of the matrices by σ, as a function of σ and of a direction."""

        def make() -> tuple:
            direction = ufl.Coefficient(self._linear_space())
            return symbolic.lowered(ufl.derivative(self._form, self._unknown, direction)), direction

        return self._kernel("derivatives", dtype, make)

    def shape_derivatives(self, dtype: np.dtype = _REAL) -> Tabulate:
        """The (cells, n, n) rates of the matrices, as a function of the unknown and the corners' velocities.

        The velocities have the shape of the corners. The unknown and the form's functions move with the nodes.
        """
        if not symbolic.has_shape_derivative(self._form):
            return partial(_differenced, self.matrices(dtype))
        dimension = self._mesh.topology.dim
        velocity = ufl.Coefficient(self._linear_space((dimension,)))
        by_coordinates = partial(ufl.derivative, coefficient=ufl.SpatialCoordinate(self._mesh), argument=velocity)
        rates = self._kernel("shape derivatives", dtype, lambda: (self._form, velocity), by_coordinates)

        def tabulate(corners: Array, cells: Any, unknown: np.ndarray, moves: Array, **sides: Any) -> np.ndarray:
            moves = moves[:, :, :dimension].reshape(len(moves), dimension * (dimension + 1))
            return rates(corners, cells, unknown, moves, **sides)

        return tabulate

    def _linear_space(self, shape: tuple[int, ...] | None = None) -> ufl.FunctionSpace:
        element = basix.ufl.element("Lagrange", self._mesh.basix_cell(), 1, shape=shape)
        return ufl.FunctionSpace(self._mesh.ufl_domain(), element)

    def _kernel(self, name: str, dtype: np.dtype, make: Callable[[], tuple], last: Callable | None = None) -> Tabulate:
        """Compile, once, the form that `make` gives with its further inputs. The step `last` is applied to it first."""
        if (name, dtype) not in self._kernels:
            if dtype.kind == "c":
                self.require_holomorphic()
            form, *inputs = make()
            form = symbolic.for_complex_values(form) if dtype.kind == "c" else form
            kernel = Kernel(self._mesh.comm, last(form) if last else form, dtype)
            self._kernels[name, dtype] = partial(self._tabulate, kernel, [self._unknown, *inputs])
        return self._kernels[name, dtype]

    def require_holomorphic(self) -> None:
        """Refuse a complex unknown if the form has no complex derivative by it."""
        require(
            self._holomorphic,
            "The form compares σ, or takes its modulus or real part, so it has no derivative by a complex "
            "admittivity. Give a real conductivity, or write the form with smooth functions of σ.",
        )

    def _tabulate(
        self, kernel: Kernel, inputs: list, corners: Array, cells: Any, *dofs: Any, sides: np.ndarray | None = None
    ) -> np.ndarray:
        """With `sides`, facet integrals are taken over that one facet of each cell."""
        values = {key: value[cells] if isinstance(key, fem.Function) else value for key, value in self._values.items()}
        parts = {key: bits[cells] if sides is None else np.int32(1) << sides for key, bits in self._parts.items()}
        return kernel(corners, values | dict(zip(inputs, dofs, strict=True)), parts)

    def _packed(self, given: fem.Function | fem.Constant) -> np.ndarray:
        """A constant's value, or a function's (cells, dofs) values in the order and the sense of the reference cell."""
        if isinstance(given, fem.Constant):
            return np.array(given.value, dtype=float)
        space, topology = given.function_space, self._mesh.topology
        dofs = given.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[: self._count]].astype(float)
        if space.element.needs_dof_transformations:
            topology.create_entity_permutations()
            space.element.Tt_apply(dofs.reshape(-1), topology.get_cell_permutation_info()[: self._count], dofs.shape[2])
        return dofs.reshape(self._count, dofs.shape[1] * dofs.shape[2])

    def _region(self, integral: ufl.Integral) -> tuple[Region, np.ndarray]:
        """An integral's region, and the (cells,) bits that tell which cells or facets belong to it."""
        name, number, tags = integral.integral_type(), integral.subdomain_id(), integral.subdomain_data()
        kind, topology, bits = fem.IntegralType[name], self._mesh.topology, np.zeros(self._count, dtype=np.int32)
        if number != "everywhere":
            require(tags is not None, f"The form integrates over subdomain {number}. Give its measure subdomain_data.")
            entities = dict(get_integration_domains(kind, tags, [number])).get(number, np.empty(0, np.int32))
            require(
                self._mesh.comm.allreduce(len(entities)),
                f"The form integrates over subdomain {number}, but no {name.replace('_', ' ')} has that tag.",
            )
        elif name == "cell":
            entities = np.arange(self._count)
        else:
            topology.create_connectivity(topology.dim - 1, topology.dim)
            topology.create_connectivity(topology.dim, topology.dim - 1)
            entities = fem.compute_integration_domains(kind, topology, exterior_facet_indices(topology))
        if name == "cell":
            bits[entities] = 1
        else:
            cells, sides = entities.reshape(-1, 2).T
            np.bitwise_or.at(bits, cells, 1 << sides)
        return (kind, -1 if number == "everywhere" else number), bits


def _array(given: fem.Function | fem.Constant) -> np.ndarray:
    return given.x.array if isinstance(given, fem.Function) else given.value


def _differenced(
    matrices: Tabulate, corners: Array, cells: Any, unknown: np.ndarray, moves: Array, **sides: Any
) -> np.ndarray:
    """The rates of the matrices by central differences, with a step that suits each cell's size."""
    size, speed = np.ptp(corners, axis=1).max(axis=1), np.abs(moves).max(axis=(1, 2))
    step = (_STEP * size / np.where(speed > 0, speed, 1))[:, None, None]
    ahead, behind = (matrices(corners + sign * step * moves, cells, unknown, **sides) for sign in (1, -1))
    return (ahead - behind) / (2 * step)
