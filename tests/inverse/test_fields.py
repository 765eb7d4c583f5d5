from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

import cem_fenicsx as cem
from cem_fenicsx.inverse.field import Transform

pytestmark = pytest.mark.mpi


def field_on(cell, element):
    """The unit interval, square or cube, without ghost cells."""
    options = {"ghost_mode": mesh.GhostMode.none}
    if cell == "interval":
        domain = mesh.create_unit_interval(MPI.COMM_WORLD, 4, **options)
    elif cell in ("triangle", "quadrilateral"):
        domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 3, mesh.CellType[cell], **options)
    else:
        domain = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 3, 1, mesh.CellType[cell], **options)
    return cem.Field(fem.functionspace(domain, element))


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("interval", ("DG", 0)),
        ("triangle", ("DG", 0)),
        ("triangle", ("DG", 1)),
        ("triangle", ("P", 2)),
        ("quadrilateral", ("Q", 1)),
        ("quadrilateral", ("DG", 0)),
        ("tetrahedron", ("DG", 0)),
        ("tetrahedron", ("DG", 1)),
        ("hexahedron", ("DG", 0)),
    ],
)
def test_total_variation_of_a_ramp_and_a_step(cell, element):
    field = field_on(cell, element)
    cells, (family, degree) = field.space.dofmap.list, element
    right = np.zeros(len(field.function(0.0).x.array))
    right[cells] = field.space.tabulate_dof_coordinates()[cells, 0].mean(axis=1, keepdims=True) > 0.5
    values = 3 * (family == "DG") * right[: field.size] + (degree > 0) * 2 * field.points[:, 0] ** max(degree, 1)
    context = cem.Context(field, Transform("linear", 1.0), np.ones(field.size))
    penalty = context.total_variation(field.cell_means(np.full(field.size, 0.5)))
    variation = field.comm.allreduce(penalty.functional.value(penalty.operator.apply(values)))
    assert variation == pytest.approx(0.5 * (3 * (family == "DG") + 2 * (degree > 0)))
    assert (field.volumes > 1e-4).all() and field.measure == pytest.approx(1)
    assert field.density(5 * field.volumes) == pytest.approx(5)


@pytest.mark.parametrize("element", [("P", 2), ("DG", 0), ("DG", 1)])
def test_matern_prior_has_its_deviation_in_any_space(element):
    field = cem.Field(fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 10, 10), element))
    context = cem.Context(field, Transform("linear", 0.0), np.ones(field.size))
    (penalty,) = cem.Matern(lower=-np.inf, deviation=2.0, length=0.2).regularisers(context)[0].penalties
    root = np.sqrt(penalty.functional.weight) * penalty.operator.matrix[:, :]
    assert np.median(np.linalg.norm(np.linalg.inv(root), axis=1)) == pytest.approx(2.0, rel=0.15)


def test_a_conductivity_stays_positive():
    body = cem.disc(0.1, electrodes=8, electrode_width=0.02, mesh_size=0.03)
    model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8))
    with pytest.raises(cem.InputError, match="lower must be positive"):
        cem.reconstruct(model, model.solve(1.0), prior=cem.TotalVariation(lower=0.0))
