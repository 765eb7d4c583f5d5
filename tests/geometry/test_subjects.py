"""Electrodes placed on outlines, surfaces and meshes that have none."""

from mpi4py import MPI

import numpy as np
import pytest
import pyvista as pv
from hypothesis import given
from hypothesis import strategies as st

import cem_fenicsx as cem
from cem_fenicsx.geometry.arguments import NO_DEPTH
from cem_fenicsx.geometry.arrays import gather_mesh
from cem_fenicsx.geometry.facets import measures
from cem_fenicsx.geometry.imported import imported_shape
from cem_fenicsx.geometry.outline import Polyline

COARSE = {"mesh_size": 0.04, "edge_size": 0.012, "conductivity_size": 0}
RHOMBUS = [(0.15, 0), (0, 0.1), (-0.15, 0), (0, -0.1)]


def electrodes(body):
    """The size and the centroid of each electrode, and the size of the body."""
    mesh = body.comm.bcast(gather_mesh(body.mesh, body.electrodes))
    corners = mesh.points[mesh.electrode_facets]
    weights = (mesh.electrode_tags == np.unique(mesh.electrode_tags)[:, None]) * measures(corners)
    sizes = weights.sum(axis=1)
    return sizes, weights @ corners.mean(axis=1) / sizes[:, None], measures(mesh.points[mesh.cells]).sum()


def saved(shape, path):
    shape.save(path)
    return path


def tank(**options):
    return pv.Cylinder(center=(0, 0, 0.06), direction=(0, 0, 1), radius=0.1, height=0.12, resolution=90, **options)


@pytest.mark.parametrize("corners", [RHOMBUS, RHOMBUS[::-1]])
@pytest.mark.parametrize(("clockwise", "x"), [(True, 0.15), (False, -0.15), (None, -0.15)])
def test_an_outline_is_numbered_as_told(corners, clockwise, x):
    body = cem.polygon(corners, electrodes=4, electrode_width=0.004, first_angle=90, clockwise=clockwise, **COARSE)
    assert electrodes(body)[1][:2] == pytest.approx(np.array([[0, 0.1], [x, 0]]), abs=1e-3)


@given(st.floats(-360, 360), st.integers(0, 39), st.booleans())
def test_the_first_angle_ignores_how_an_outline_is_listed(angle, start, backwards):
    # The points crowd on one side, so that their mean is not the centroid.
    turns = np.pi * np.concatenate([np.linspace(0, 1, 400, endpoint=False), np.linspace(1, 2, 100, endpoint=False)])
    corners = np.roll(np.column_stack([3 + 2 * np.cos(turns), np.sin(turns)]), start, axis=0)
    loop = Polyline(corners[::-1] if backwards else corners)
    arm = loop.at(loop.even_arcs(8, angle, None))[0] - (3, 0)
    assert complex(*arm) / abs(complex(*arm)) == pytest.approx(np.exp(1j * np.radians(angle)), abs=1e-3)


def test_a_setup_takes_its_outline_from_a_file(tmp_path):
    turns = np.linspace(0, 2 * np.pi, 2001)
    np.savetxt(tmp_path / "chest.csv", np.column_stack([15 * np.cos(turns), 10 * np.sin(turns)]), delimiter=",")
    (tmp_path / "chest.toml").write_text(
        '[body]\nshape = "polygon"\noutline = "chest.csv"\n[units]\nlength = "cm"\n'
        "[electrodes]\ncount = 4\nwidth = 1\nclockwise = true\n[mesh]\nsize = 3\nconductivity_size = 0"
    )
    _, centres, area = electrodes(cem.read_setup(tmp_path / "chest.toml").build_body())
    assert centres[:2] == pytest.approx(np.array([[0.15, 0], [0, -0.1]]), abs=5e-4)
    assert area == pytest.approx(np.pi * 0.15 * 0.1, rel=2e-3)


@pytest.mark.mpi
def test_a_flat_mesh_keeps_its_hole(tmp_path):
    pv.Disc(inner=30, outer=100, r_res=3, c_res=64).save(tmp_path / "ring.ply")
    (tmp_path / "ring.toml").write_text(
        '[body]\nmesh = "ring.ply"\ndepth = 50\n[electrodes]\ncount = 8\nwidth = 10\n[units]\nlength = "mm"'
    )
    body = cem.read_setup(tmp_path / "ring.toml").build_body()
    widths, centres, area = electrodes(body)
    assert (body.depth, *widths) == pytest.approx([0.05] + [0.01] * 8)
    assert centres[[0, 2]] == pytest.approx(np.array([[0.1, 0], [0, 0.1]]), abs=5e-4)
    assert area == pytest.approx(np.pi * (0.1**2 - 0.03**2), rel=2e-3)


def test_an_open_tube_gives_the_data_of_the_cylinder(tmp_path):
    rings = {"electrodes": 6, "electrode_width": 0.03, "electrode_height": 0.02, "ring_heights": [0.03, 0.09]}
    rings |= {"first_angle": [90, 60], "clockwise": True, **COARSE, "mesh_size": 0.025, "edge_size": 0.008}
    protocol = cem.named_protocol("adjacent", 12, rings=2, include_driven=False)
    bodies = cem.read_mesh(saved(tank(capping=False), tmp_path / "tube.stl"), **rings), cem.cylinder(0.1, 0.12, **rings)
    placed, built = (cem.ForwardModel(body, protocol, 1e-3).solve(0.1) for body in bodies)
    assert np.linalg.norm(placed - built) < 0.01 * np.linalg.norm(built)
    assert electrodes(bodies[0])[1] == pytest.approx(electrodes(bodies[1])[1], abs=5e-4)


@pytest.mark.mpi
def test_round_electrodes_lie_at_their_centres_on_a_solid_mesh(tmp_path):
    """The plate is thinner than its electrodes are wide, and they must not reach its other side."""
    plate = pv.ImageData(dimensions=(3, 3, 2), spacing=(0.1, 0.1, 0.01)).cast_to_unstructured_grid()
    centres = np.array([(0.05, 0.05, 0.012), (0.05, 0.06, 0), (0.15, 0.1, 0)])
    body = cem.read_mesh(
        saved(plate, tmp_path / "plate.vtu"), electrode_centres=centres, electrode_width=0.04, **COARSE
    )
    areas, found, volume = electrodes(body)
    assert areas == pytest.approx(np.pi * 0.02**2, rel=0.01)
    assert found == pytest.approx(centres.clip(max=(1, 1, 0.01)), abs=5e-4)
    assert volume == pytest.approx(4e-4)


def test_a_surface_round_voxels_is_smoothed(tmp_path):
    grid = pv.ImageData(dimensions=(44,) * 3, spacing=(0.005,) * 3, origin=(-0.108,) * 3)
    grid["inside"] = (np.linalg.norm(grid.points, axis=1) < 0.1).astype(float)
    path = saved(grid.contour([0.5]), tmp_path / "ball.stl")
    body = cem.read_mesh(path, electrodes=4, electrode_width=0.03, mesh_size=0.025, conductivity_size=0.04)
    areas, centres, volume = electrodes(body)
    assert areas == pytest.approx(np.pi * 0.015**2, rel=0.02)
    assert centres[1] == pytest.approx([0, 0.1, 0], abs=4e-3)
    assert volume == pytest.approx(4 / 3 * np.pi * 0.1**3, rel=0.03)
    assert cem.ForwardModel(body, cem.named_protocol("adjacent", 4), 1e-3, degree=1).solve(1.0)[0, 0] > 0


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        (pv.Sphere(radius=0.1, end_theta=270), {}, "no flat lid"),
        (tank(), {"ring_heights": [0.2]}, r"Ring 1 lies at z = 0\.2 m, but the body spans"),
        (tank(), {"ring_heights": [0.119], "electrode_height": 0.04}, "Electrode 1 does not fit"),
        (tank(), {"ring_heights": [0.05, 0.06]}, "Electrodes 1 and 5 overlap"),
        (tank(), {"electrodes": 2, "electrode_centres": [(0.1, 0, 0.05), (0, 0, 0.06)]}, r"electrode 2 lies 0\.06 m"),
        (tank() + pv.Sphere(radius=0.01, center=(0, 0, 0.06)), {}, "2 separate pieces"),
        (pv.Plane(direction=(1, 0, 1)), {}, "enclose no volume"),
    ],
)
def test_what_cannot_be_placed_is_refused(shape, options, message):
    skin = shape.triangulate().clean(tolerance=1e-7)
    placing = {"electrodes": 4, "electrode_width": 0.03, **COARSE} | options
    with pytest.raises(cem.InputError, match=message):
        imported_shape(skin.points.astype(float), skin.regular_faces).body(NO_DEPTH, MPI.COMM_SELF, **placing)


def test_a_surface_without_electrodes_or_cut_short_is_refused(tmp_path):
    path = saved(pv.Sphere(), tmp_path / "ball.ply")
    with pytest.raises(cem.InputError, match=r"ball\.ply: .*holds no electrodes.*give electrode_width"):
        cem.read_mesh(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 4 // 5])
    with pytest.raises(cem.InputError, match="cut short"):
        cem.read_mesh(path, electrodes=4, electrode_width=0.1)


def test_triangles_without_area_are_mended():
    """Exporters close the gap beside a split edge with such a triangle."""
    points = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0.5, 0, 0)], dtype=float)
    triangles = np.array([(0, 2, 1), (1, 2, 3), (0, 3, 2), (0, 4, 3), (4, 1, 3), (0, 1, 4)])
    subject = imported_shape(points, triangles)
    assert np.linalg.norm(subject.surface.vector_areas, axis=1).min() > 1e-6
    placing = {"electrode_centres": [(0.3, 0.3, 0), (0, 0.3, 0.3)], "electrode_width": 0.2, "conductivity_size": 0}
    assert electrodes(subject.body(NO_DEPTH, MPI.COMM_SELF, mesh_size=0.3, **placing))[2] == pytest.approx(
        1 / 6, rel=1e-3
    )
