from mpi4py import MPI

import gmsh
import numpy as np
import pytest
import scipy.io
from dolfinx import mesh
from dolfinx.io import XDMFFile

import cem_fenicsx as cem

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
