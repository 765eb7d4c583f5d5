from mpi4py import MPI

import gmsh
import numpy as np
import pytest
import scipy.io
from dolfinx import mesh
from dolfinx.io import XDMFFile
from dolfinx.io.gmsh import model_to_mesh

import cem_fenicsx as cem
from cem_fenicsx.geometry.arrays import electrode_centres
from cem_fenicsx.io.folders import files_suffix

PROTOCOL = cem.Protocol("current", [[1.0, -1.0]], [[1.0, -1.0]])
POINTS, CELLS = [[0, 0], [2, 0], [2, 1], [0, 1]], [[1, 2, 3], [1, 3, 4]]


def resistance(body):
    """A 2 × 1 bar of 0.5 S/m between contacts of 0.25 Ω·m² has 4.5 Ω."""
    return cem.ForwardModel(body, PROTOCOL, 0.25).solve(0.5)[0, 0]


def bar(comm, tags=(1, 2)):
    domain = mesh.create_rectangle(comm, [[0, 0], [2, 1]], [6, 3])
    ends = [mesh.locate_entities_boundary(domain, 1, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 2)]
    facets, values = np.concatenate(ends), np.repeat(tags, [len(end) for end in ends]).astype(np.int32)
    domain.topology.create_connectivity(1, 2)
    return domain, mesh.meshtags(domain, 1, np.sort(facets), values[np.argsort(facets)])


def eidors(path, points=POINTS, cells=CELLS, electrodes=([1, 4], [2, 3]), **more):
    pads = np.array([(np.array(nodes), 0.25) for nodes in electrodes], dtype=[("nodes", object), ("z_contact", object)])
    scipy.io.savemat(
        path, {"fmdl": {"nodes": np.array(points, float), "elems": np.uint16(cells), "electrode": pads, **more}}
    )
    return path


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_gmsh(tmp_path, version, binary):
    gmsh.initialize(interruptible=False)
    try:
        for name, value in {"General.Terminal": 0, "Mesh.MshFileVersion": version, "Mesh.Binary": binary}.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.occ.addRectangle(0, 0, 0, 200, 100)
        gmsh.model.occ.synchronize()
        for dimension, entities, name in ((2, [1], "body"), (1, [1, 3], "wall"), (1, [4], "E2"), (1, [2], "E1")):
            gmsh.model.addPhysicalGroup(dimension, entities, name=name)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / "bar.msh"))
    finally:
        gmsh.finalize()
    assert resistance(cem.read_mesh(tmp_path / "bar.msh", scale=0.01)) == pytest.approx(4.5)
    (tmp_path / "cut.msh").write_bytes((tmp_path / "bar.msh").read_bytes()[:900])
    with pytest.raises(cem.InputError, match=r"cut\.msh.*cut short"):
        cem.read_mesh(tmp_path / "cut.msh")


@pytest.mark.parametrize("tag_file", ["bar.xdmf", "bar_facets.xdmf"])
def test_xdmf(tmp_path, tag_file):
    domain, tags = bar(MPI.COMM_SELF)
    with XDMFFile(MPI.COMM_SELF, tmp_path / "bar.xdmf", "w") as file:
        file.write_mesh(domain)
    with pytest.raises(cem.InputError, match="no electrodes"):
        cem.read_mesh(tmp_path / "bar.xdmf")
    with XDMFFile(MPI.COMM_SELF, tmp_path / tag_file, "w") as file:
        file.write_mesh(domain)
        file.write_meshtags(tags, domain.geometry)
    assert resistance(cem.read_mesh(tmp_path / "bar.xdmf")) == pytest.approx(4.5)
    (tmp_path / "bar.h5").unlink()
    with pytest.raises(cem.InputError, match=r"bar\.h5 is missing"):
        cem.read_mesh(tmp_path / "bar.xdmf")


@pytest.mark.mpi
def test_dolfinx_mesh_with_tags_of_its_own():
    domain, tags = bar(MPI.COMM_WORLD, (7, 3))
    assert resistance(cem.tagged_body(domain, tags, electrode_tags=[7, 3])) == pytest.approx(4.5)
    with pytest.raises(cem.InputError, match="Electrode 1 is missing"):
        cem.tagged_body(domain, tags)


def test_eidors_model_brings_its_contacts_and_stimulation(tmp_path):
    stimulation = {"stim_pattern": scipy.sparse.csc_array([[-2.0], [2.0]]), "meas_pattern": np.array([[1.0, -1.0]])}
    eidors(tmp_path / "bar.mat", stimulation=stimulation)
    (tmp_path / "bar.toml").write_text('[body]\nmesh = "bar.mat"')
    setup = cem.read_setup(tmp_path / "bar.toml")
    assert cem.ForwardModel(setup.build_body(), setup.protocol()).solve(0.5) == pytest.approx(-9.0)


@pytest.mark.parametrize("height", [None, "tall"])
def test_eidors_model_with_point_electrodes(tmp_path, height):
    points, cells, nodes = [*POINTS, [1, 0.5]], [[1, 2, 5], [2, 3, 5], [3, 4, 5], [4, 1, 5]], ([1], [4], [2], [5])
    body = cem.read_mesh(eidors(tmp_path / "points.mat", points, cells, nodes), height=height)
    assert body.tall == bool(height)
    assert electrode_centres(body) == pytest.approx(np.array([[0, 0], [0, 1], [2, 0], [1, 0.5]]))
    if height is None:
        stiffness = np.zeros((5, 5))
        for cell in np.array(cells) - 1:
            slopes = np.linalg.inv(np.column_stack([np.ones(3), np.array(points)[cell]]))[1:]
            stiffness[np.ix_(cell, cell)] += slopes.T @ slopes / 2
        potential = np.linalg.pinv(stiffness) @ [1, 0, 0, -1, 0]
        model = cem.ForwardModel(body, cem.Protocol("current", [[1, -1, 0, 0]], [[0, 0, 1, -1]]), degree=1)
        assert model.solve(1.0) == pytest.approx(potential[1] - potential[4])


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"electrodes": ([1], [2, 3])}, "Electrode 1 is a point electrode"),
        ({"electrodes": ([1, 4, 3, 2], [2, 3])}, "Electrodes 1 and 2 overlap"),
        ({"points": [*POINTS, [5, 5], [6, 5], [5, 6]], "cells": [*CELLS, [5, 6, 7]]}, "disconnected.*2 pieces"),
        ({"points": [*POINTS, [1, 0]], "cells": [*CELLS, [1, 5, 2]]}, r"degenerate, the first at \(1, 0\)"),
        ({"cells": [[1, 2, 9]]}, "outside 1 to 4"),
    ],
)
def test_faults_are_named(tmp_path, changes, message):
    with pytest.raises(cem.InputError, match=rf"bad\.mat.*{message}"):
        cem.read_mesh(eidors(tmp_path / "bad.mat", **changes))


def test_several_models_are_listed(shared):
    with pytest.raises(cem.InputError, match=r"imdl\.fwd_model, simmdl"):
        cem.read_mesh(shared / "data/eidors/tutorial151_model.mat")


def gmsh_bar(path, dimension=2, **options):
    """Meshes the bar, saves it with the given options, and returns it as DOLFINx reads it from Gmsh."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in {"MeshSizeMin": 0.5, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.occ.addRectangle(0, 0, 0, 2, 1) if dimension == 2 else gmsh.model.occ.addBox(0, 0, 0, 2, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(dimension, [1], 1)
        for number, side in enumerate((4, 2) if dimension == 2 else (1, 2), start=1):
            gmsh.model.addPhysicalGroup(dimension - 1, [side], number)
        gmsh.model.mesh.generate(dimension)
        gmsh.write(str(path))
        return model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=3)
    finally:
        gmsh.finalize()


def write_xdmf(path, found):
    with XDMFFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(found.mesh)
        file.write_meshtags(found.facet_tags, found.mesh.geometry)
    return path


@pytest.mark.parametrize("binary", [0, 1])
def test_gmsh_2_with_parametric_nodes(tmp_path, binary):
    gmsh_bar(tmp_path / "bar.msh", 3, MshFileVersion=2.2, SaveParametric=1, Binary=binary)
    assert b"$ParametricNodes" in (tmp_path / "bar.msh").read_bytes()
    assert resistance(cem.read_mesh(tmp_path / "bar.msh")) == pytest.approx(4.5)


def test_gmsh_2_whose_elements_share_one_entity(tmp_path):
    nodes = "4\n1 0 0 0\n2 2 0 0\n3 2 1 0\n4 0 1 0"
    elements = "5\n1 1 2 1 0 1 4\n2 1 2 2 0 2 3\n3 1 2 0 0 1 2\n4 2 2 1 0 1 2 3\n5 2 2 1 0 1 3 4"
    sections = {"MeshFormat": "2.2 0 8", "Nodes": nodes, "Elements": elements}
    (tmp_path / "bar.msh").write_text("".join(f"${name}\n{text}\n$End{name}\n" for name, text in sections.items()))
    assert resistance(cem.read_mesh(tmp_path / "bar.msh")) == pytest.approx(4.5)


@pytest.mark.parametrize("dimension", [2, 3])
def test_xdmf_of_second_order(tmp_path, dimension):
    path = write_xdmf(tmp_path / "bar.xdmf", gmsh_bar(tmp_path / "bar.msh", dimension, ElementOrder=2))
    assert resistance(cem.read_mesh(path)) == pytest.approx(4.5)


def test_a_tilted_xdmf_surface_is_refused(tmp_path):
    found = gmsh_bar(tmp_path / "bar.msh")
    found.mesh.geometry.x[:, 2] = found.mesh.geometry.x[:, 0]
    with pytest.raises(cem.InputError, match="plane of constant z"):
        cem.read_mesh(write_xdmf(tmp_path / "bar.xdmf", found))


def test_the_faces_of_an_eidors_electrode_win_over_its_nodes(tmp_path):
    pads = [(np.array([1, 2]), np.array([[1, 4]]), 0.25), (np.array([2, 3]), np.empty((0, 2)), 0.25)]
    pads = np.array(pads, dtype=[("nodes", object), ("faces", object), ("z_contact", object)])
    assert resistance(cem.read_mesh(eidors(tmp_path / "bar.mat", electrode=pads))) == pytest.approx(4.5)


@pytest.mark.parametrize("counts", [(1, 2, 1, 1), (2, 1, 0, 0), (3, 2, 3)])
def test_eidors_selects_from_whole_frames_under_any_ending(tmp_path, counts):
    """The selection matches no rule, as where redundant measurements were dropped."""
    pairs = np.eye(4) - np.roll(np.eye(4), 1, axis=1)
    rows = [(pairs[:, [k]], pairs[4 - count :]) for k, count in enumerate(counts) if count]
    stimulation = np.array(rows, dtype=[("stim_pattern", object), ("meas_pattern", object)])
    selected = np.concatenate([np.arange(4) >= 4 - count for count in counts])
    sides = ([1, 2], [2, 3], [3, 4], [4, 1])
    model = eidors(tmp_path / "bar.mat", electrodes=sides, stimulation=stimulation, meas_select=selected[:, None])
    model.rename(tmp_path / "bar.fem")
    (tmp_path / "bar.toml").write_text('[body]\nmesh = "bar.fem"')
    values = 1.5 + np.sin(np.arange(len(selected)))
    for stored in (values, values[selected]):
        np.savetxt(tmp_path / "frame.txt", stored)
        frames = cem.read_data(tmp_path / "frame.txt", cem.read_setup(tmp_path / "bar.toml")).frames
        assert frames[np.isfinite(frames)] == pytest.approx(values[selected])


def test_point_electrodes_give_way_to_placed_ones_with_a_warning(tmp_path, caplog):
    path = eidors(tmp_path / "bar.mat", electrodes=([1], [3]))
    body = cem.read_mesh(path, electrodes=2, electrode_width=1.0, mesh_size=0.5, conductivity_size=0)
    assert resistance(body) == pytest.approx(4.5)
    assert "own electrodes are ignored" in caplog.text


def test_the_fingerprint_follows_every_file_of_a_mesh(tmp_path):
    (tmp_path / "bar.toml").write_text('[body]\nmesh = "bar.xdmf"')
    setup = cem.read_setup(tmp_path / "bar.toml")
    seen = [files_suffix(setup)]
    # The last step changes only the heavy data of the facet tags.
    for name, numbers in (("bar.xdmf", None), ("bar_facets.xdmf", (1, 2)), ("bar_facets.xdmf", (2, 1))):
        domain, tags = bar(MPI.COMM_SELF, numbers or (1, 2))
        with XDMFFile(MPI.COMM_SELF, tmp_path / name, "w") as file:
            file.write_mesh(domain)
            if numbers:
                file.write_meshtags(tags, domain.geometry)
        seen.append(files_suffix(setup))
    assert len(set(seen)) == 4 and files_suffix(setup) == seen[-1]
