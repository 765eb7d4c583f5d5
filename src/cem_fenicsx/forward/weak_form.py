"""The weak form of `cem_forms` on one body: its terms, their compiled kernels, and their derivatives."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh, exterior_facet_indices

from cem_fenicsx import kernels
from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.forward import symbolic
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.runtime import form_cache
from cem_fenicsx.runtime.parallel import collective_errors
from cem_forms.electrode_model import ELECTRODE, Conduction, ElectrodeModel

form_cache.guard()

type Region = tuple[fem.IntegralType, int]
"""The kind of an integral and its subdomain's number, which is −1 for everywhere."""

_compiled: dict[tuple[str, np.dtype], tuple[Any, Any]] = {}

type Tabulate = Callable[..., np.ndarray]
"""A function of (cells, d + 1, 3) corners, the cells' numbers, and the dofs in each cell of the term's inputs."""

_REAL = np.dtype(float)
# The cube root of the round-off, which balances the two errors of a central difference.
_STEP = 6e-6

_EXAMPLE = "lambda sigma, u, v: sigma * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx"


class Kernel:
    """The integrals of a form over cells and their outer facets. It belongs to no mesh. Making it is collective."""

    def __init__(self, comm: MPI.Comm, form: ufl.Form, dtype: np.dtype) -> None:
        key = form.signature(), dtype
        if not all(comm.allgather(key in _compiled)):
            made = fem.compile_form(comm, form, {"scalar_type": dtype.type})
            _compiled[key] = made.ufcx_form, made.module.ffi
        ufcx, ffi = _compiled[key]
        self._dtype, self._loops = dtype, kernels.load("tabulation", comm, scalar=dtype)
        self._shape = [argument.ufl_element().dim for argument in form.arguments()]
        places = (ufcx.original_coefficient_positions[k] for k in range(ufcx.num_coefficients))
        self._coefficients, self._constants = [form.coefficients()[place] for place in places], form.constants()
        self._integrals: list[tuple[Region, int]] = []
        for kind in (fem.IntegralType.cell, fem.IntegralType.exterior_facet):
            for k in range(ufcx.form_integral_offsets[kind.value], ufcx.form_integral_offsets[kind.value + 1]):
                function = getattr(ufcx.form_integrals[k], f"tabulate_tensor_{dtype}")
                self._integrals.append(((kind, ufcx.form_integral_ids[k]), int(ffi.cast("intptr_t", function))))

    def __call__(self, corners: Array, values: Mapping[Any, Any], parts: Mapping[Region, np.ndarray]) -> np.ndarray:
        """The (cells, n, n) matrices of a bilinear form, or the (cells,) values of a scalar one.

        Args:
            corners: The (cells, d + 1, 3) coordinates.
            values: Each constant's value, and each coefficient's dofs, as (cells, dofs) or alike in all cells.
            parts: For each region, the (cells,) bits that `tabulation.c` describes.
        """
        count, dtype = len(corners), self._dtype
        ends = np.cumsum([0, *(coefficient.ufl_element().dim for coefficient in self._coefficients)])
        packed, out = np.empty((count, ends[-1]), dtype), np.zeros((count, *self._shape), dtype)
        for coefficient, start, end in zip(self._coefficients, ends, ends[1:], strict=False):
            packed[:, start:end] = values[coefficient]
        constants = np.concatenate([[], *(np.ravel(values[constant]) for constant in self._constants)], dtype=dtype)
        inputs = ends[-1], packed, constants, 3 * corners.shape[1], corners, out[:1].size, out
        for region, address in self._integrals:
            self._loops.tabulate(address, count, parts[region], *inputs)
        return out


class Term:
    """A bilinear form a(s; u, v) on this rank's cells, where the unknown s is σ or a contact admittance.

    It holds no coordinates, so it serves every mesh with the same cells. All methods are collective, and the
    functions that they return are not.

    The derivatives are UFL's, with the form's own quadrature, so they are exact for the discrete model. UFL cannot
    differentiate a cell's diameter or radius, so the shape derivative of a form that holds one is a central difference.
    The derivatives by σ take 3.2 kB for each quadratic tetrahedron and 0.9 kB for each quadratic triangle.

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


class WeakForm:
    """The terms of a model. Models on the same cells share them, wherever their nodes lie. Collective.

    Attributes:
        own: The user's conduction term, if there is one.
        contact: The integrals that hold the contact admittance.
        conduction: All the others.
        axial: The term for the currents along a tall body, or None.
    """

    def __init__(self, body: Body, spaces: tuple[fem.FunctionSpace, fem.FunctionSpace], own: Conduction | None) -> None:
        self.own, mesh, degree = own, body.mesh, spaces[0].element.basix_element.degree
        require(own is None or callable(own), f"The form must be a function such as `{_EXAMPLE}`.")
        require(
            own is None or body.anisotropy is None,
            "The form replaces the conduction term, so the body's anisotropy would be ignored. "
            "Write it into the form, and use a body without one.",
        )
        require(
            own is None or not body.tall,
            "A form on the section does not tell how a tall body conducts along its length. "
            "Use the body's anisotropy, or give it a height in m.",
        )
        plane = slice(mesh.topology.dim)
        anisotropy = 1 if body.anisotropy is None else fem.Constant(mesh, body.anisotropy[plane, plane].copy())
        forms = ElectrodeModel(mesh.topology.dim, degree, spaces, anisotropy, own and partial(_checked, own))
        whole = forms.bilinear()
        with collective_errors(body.comm):
            _check_bilinear(whole)
        contact = [each for each in whole.integrals() if forms.admittance in ufl.Form([each]).constants()]
        others = ufl.Form([each for each in whole.integrals() if not any(each is other for other in contact)])
        require(
            forms.conductivity in symbolic.lowered(others).coefficients(),
            "The form does not depend on σ, so the data would not either. Use its first argument.",
        )
        self.conduction = Term(others, mesh, forms.conductivity)
        self.axial = Term(forms.axial(), mesh, forms.conductivity) if body.tall else None
        require(
            {(each.integral_type(), each.subdomain_id()) for each in contact} == {("exterior_facet", ELECTRODE)}
            and forms.conductivity not in ufl.Form(contact).coefficients(),
            "The contact term must be an integral over the electrode that does not hold σ.",
        )
        on_any_facet = ufl.Form([each.reconstruct(subdomain_id="everywhere") for each in contact])
        self.contact = Term(on_any_facet, mesh, forms.admittance)
        require(self.contact.linear, "The contact term must be linear in the contact admittance.")

    def revision(self) -> int:
        """Take up the present values of the form's functions and constants, and count how often they have changed."""
        return self.conduction.revision() + self.contact.revision()


def _checked(own: Conduction, conductivity: ufl.Coefficient, trial: ufl.Argument, test: ufl.Argument) -> ufl.Form:
    try:
        form = own(conductivity, trial, test)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The form cannot be built from σ, u and v ({error}). It should be like `{_EXAMPLE}`."
        ) from error
    require(isinstance(form, ufl.Form), f"The form must return an integral, as `{_EXAMPLE}` does.")
    return form


def _check_bilinear(form: ufl.Form) -> None:
    require(
        len({*form.ufl_domains(), *(each.ufl_domain() for each in form.constants()), *_domains(form)}) == 1,
        "The form holds a function, a constant or a coordinate of another mesh. Make them all on body.mesh.",
    )
    others = {each.integral_type() for each in form.integrals()} - {"cell", "exterior_facet"}
    require(not others, f"The form has integrals of the type {', '.join(sorted(others))}. It may have only dx and ds.")
    try:
        lowered = symbolic.lowered(form)
    except ValueError as error:
        raise InputError(f"The form must be real, since only σ and ζ may be complex. UFL says: {error}") from error
    arguments = lowered.arguments()
    require(
        len(arguments) == 2 and all(symbolic.is_linear(lowered, argument) for argument in arguments),
        "Each term of the form must be linear in u and in v. A source, or a conductivity that depends on the "
        "potential, needs a PDEModel.",
    )


def _domains(form: ufl.Form) -> list[ufl.Mesh]:
    return [domain for each in form.integrals() for domain in ufl.domain.extract_domains(each.integrand())]
