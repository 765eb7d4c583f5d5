"""The model against conservation laws, closed forms and the system that it condenses."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from forward.bricks import ENDS, IMPEDANCES, SIDES, brick, bumpy, field, protocol, relative_error
from hypothesis import given
from hypothesis import strategies as st

import cem_fenicsx as cem
from cem_forms.electrode_model import ELECTRODE, ElectrodeModel, kirchhoff_basis

pytestmark = pytest.mark.mpi

LENGTH, SECTION = SIDES[0], SIDES[1] * SIDES[2]
MESHES = pytest.mark.parametrize("cells", [(8, 8), (4, 4, 2)], ids=["2D", "3D"])
DEGREES = pytest.mark.parametrize("degree", [1, 2])


def resistance(model, conductivity):
    (first, second), _ = model.solve(conductivity)
    return first - second if model.protocol.drive == "current" else 2 / first


@pytest.mark.mpi("2-2D", "1-3D")
@MESHES
@DEGREES
def test_kirchhoff_and_reciprocity_hold_to_round_off_at_ideal_contact(cells, degree):
    model = cem.ForwardModel(brick(cells), cem.Protocol("voltage", np.eye(5)), 1e-7, degree=degree)
    currents = model.solve(field(model, bumpy))
    scale = np.abs(currents).max()
    assert np.abs(currents.sum(axis=0)).max() < 1e-13 * scale
    assert np.abs(currents.sum(axis=1)).max() < 1e-13 * scale
    assert np.abs(currents - currents.T).max() < 1e-13 * scale
    assert (np.diag(currents) > 0).all()


@pytest.mark.mpi("impedances0-current-2-2D", "impedances1-voltage-1-3D")
@MESHES
@DEGREES
@pytest.mark.parametrize("drive", ["current", "voltage"])
@pytest.mark.parametrize("impedances", [(1e-7, 1e-7), (0.02, 0.5)])
def test_a_bar_has_its_closed_form_resistance(cells, degree, drive, impedances):
    model = cem.ForwardModel(brick(cells, ENDS), protocol(drive, 2), impedances, degree=degree)
    assert resistance(model, 0.7) == pytest.approx((LENGTH / 0.7 + sum(impedances)) / SECTION, rel=1e-11)
    assert model.electrode_areas == pytest.approx([SECTION, SECTION], rel=1e-13)


def test_the_potential_in_a_bar_falls_linearly():
    model = cem.ForwardModel(brick((8, 8), ENDS), protocol("current", 2), 0.02)
    x = model.potential_space.tabulate_dof_coordinates()[:, 0]
    assert model.potential(0.7, 0).x.array == pytest.approx((LENGTH / 2 - x) / (0.7 * SECTION), abs=1e-10)


@pytest.mark.mpi("3D-2")
@DEGREES
@pytest.mark.parametrize("across", [(2,), (1, 1)], ids=["2D", "3D"])
def test_the_resistance_of_a_graded_bar_converges_at_twice_the_degree(degree, across):
    exact = (LENGTH * np.log(3) / 2 + 2e-3) / SECTION
    errors = []
    for count in (8, 16, 32):
        model = cem.ForwardModel(brick((count, *across), ENDS), protocol("current", 2), 1e-3, degree=degree)
        errors.append(exact - resistance(model, field(model, lambda x: 1 + 2 * x[0] / LENGTH)))
    assert -np.diff(np.log2(errors)) == pytest.approx(2 * degree, abs=0.15)


def test_full_height_electrodes_make_a_3d_body_a_2d_one_times_its_height():
    def data(cells):
        model = cem.ForwardModel(brick(cells, conductivity_cells=(4, 4)), protocol("current"), 0.05)
        return model.solve(field(model, bumpy))

    # Tetrahedra can also vary along z, so the two agree only as both converge.
    coarse, fine = (relative_error(data((n, n, 2)), data((n, n))) for n in (4, 12))
    assert fine < min(coarse / 3, 1e-3)


def block_system(model, conductivity):
    """The matrix of the weak form in the unknowns (u, U), with nothing eliminated."""
    body, space = model.body, model.potential_space
    forms = ElectrodeModel(body.mesh.topology.dim, model.degree)

    def assemble(compiled, subdomains, coefficients, constants):
        form = fem.create_form(compiled, [space, space], body.mesh, subdomains, coefficients, constants)
        return fem.assemble_matrix(form).to_dense()

    conduction, contact = (fem.compile_form(body.comm, form) for form in (forms.conduction(), forms.contact()))
    size = space.dofmap.index_map.size_local
    matrix = np.pad(assemble(conduction, {}, {forms.conductivity: conductivity}, {}), (0, 5))
    (admittance,) = forms.contact().constants()
    kind = fem.IntegralType.exterior_facet
    for k, impedance in enumerate(model.contact_impedance):
        facets = fem.compute_integration_domains(kind, body.mesh.topology, body.electrodes.find(k + 1))
        constants = {admittance: fem.Constant(body.mesh, 1 / impedance)}
        drop = np.eye(size, size + 5)
        drop[:, size + k] = -1
        matrix += drop.T @ assemble(contact, {kind: [(ELECTRODE, facets)]}, {}, constants) @ drop
    return body.depth * matrix, size


@pytest.mark.parametrize(("cells", "degree"), [((8, 8), 2), ((4, 4, 2), 1)])
@pytest.mark.parametrize("drive", ["current", "voltage"])
def test_the_condensed_model_equals_the_full_block_system(cells, degree, drive):
    model = cem.ForwardModel(brick(cells, comm=MPI.COMM_SELF), protocol(drive), IMPEDANCES, degree=degree)
    conductivity, patterns = field(model, bumpy), model.protocol.patterns.T
    matrix, size = block_system(model, conductivity)
    basis = np.pad(np.array(kirchhoff_basis(5), dtype=float), ((size, 0), (0, 0)))
    both = np.hstack([np.eye(size + 5, size), basis])
    padded = np.pad(patterns, ((size, 0), (0, 0)))
    if drive == "current":
        # The unknowns are the potential, and the voltages in the Kirchhoff basis.
        unknowns = np.linalg.solve(both.T @ matrix @ both, both.T @ padded)
    else:
        # The paper's block-triangular system, for the potential and the currents in that basis.
        unknowns = np.linalg.solve(both.T @ np.hstack([matrix[:, :size], -basis]), -both.T @ matrix @ padded)
    assert relative_error(model.solve(conductivity), (basis[size:] @ unknowns[size:]).T) < 1e-11
    assert relative_error(model.potential(conductivity, 2).x.array, unknowns[:size, 2]) < 1e-11


@pytest.fixture(scope="module")
def small_model():
    return cem.ForwardModel(brick((4, 4), comm=MPI.COMM_SELF), protocol("current"))


@given(seed=st.integers(0, 2**32), exponent=st.integers(-6, 6))
def test_resistance_scales_inversely_and_falls_when_conductivity_rises(small_model, seed, exponent):
    random = np.random.default_rng(seed)
    sigma, impedance, scale = random.lognormal(size=25), 10 ** random.uniform(-7, 0, 5), 10.0**exponent
    transfer = small_model.solution(sigma, impedance).transfer
    assert relative_error(scale * small_model.solution(scale * sigma, impedance / scale).transfer, transfer) < 1e-10
    drop = transfer - small_model.solution(sigma + random.uniform(size=25), impedance).transfer
    assert np.linalg.eigvalsh(drop)[1] > 0


@pytest.mark.parametrize("place", [(0.15, 0.1), (0.16875, 0.1125)], ids=["at a vertex", "between vertices"])
def test_faint_speck_finer_than_the_forward_mesh_has_its_true_effect(place):
    def speck(x):
        return 1 + 0.05 * (np.hypot(x[0] - place[0], x[1] - place[1]) < 0.008)

    def effect(cells):
        model = cem.ForwardModel(brick(cells, conductivity_cells=(48, 48)), protocol("current"), IMPEDANCES)
        return model.solve(field(model, speck)) - model.solve(1.0)

    assert relative_error(effect((8, 8)), effect((48, 48))) < 0.25
