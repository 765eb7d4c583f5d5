"""The hollow trunk in pyGIMLi. It runs in pyGIMLi's own environment, as `python in_pygimli.py TASK FOLDER`."""

import sys
import time
from pathlib import Path

import numpy as np
import pygimli as pg
import pygimli.meshtools as mt
from pygimli.physics import ert


def simulate(folder):
    """Dipole-dipole resistances on a fine mesh: exact, and in a file with 0.3 % of noise."""
    scheme, angles = pg.DataContainerERT(), 2 * np.pi * np.arange(24) / 24
    for angle in angles:
        scheme.createSensor([0.24 * np.cos(angle), 0.24 * np.sin(angle)])
    rows = np.array([np.array([a, a + 1, a + skip, a + skip + 1]) % 24 for skip in range(2, 13) for a in range(24)])
    scheme.resize(len(rows))
    for name, column in zip("abmn", rows.T, strict=True):
        scheme[name] = column
    scheme["k"] = scheme["valid"] = np.ones(len(rows))
    wall = mt.createCircle(radius=0.24, nSegments=384, marker=1, markerPosition=[0.2, 0])
    hollow = mt.createCircle(pos=[-0.04, 0], radius=0.1, nSegments=96, marker=2)
    mesh = mt.createMesh(wall + hollow, quality=33, area=1e-4)
    for boundary in mesh.boundaries():
        boundary.setMarker(pg.core.MARKER_BOUND_HOMOGEN_NEUMANN if boundary.outside() else 0)
    resistivity = np.where(np.array(mesh.cellMarkers()) == 2, 3000.0, 150.0)
    # With geometric factors of 1, the response is the size of the resistance, which is negative in these rows.
    model = ert.ERTModelling(sr=False)
    model.setData(scheme)
    model.setMesh(mesh.createP2(), ignoreRegionManager=True)
    exact = -np.array(model.response(resistivity))
    np.savetxt(folder / "exact.txt", np.column_stack([rows + 1, exact]), header="a b m n r", fmt="%.8g")
    scheme["r"] = exact * np.random.default_rng(0).normal(1, 0.003, len(exact))
    scheme.save(str(folder / "trunk.ohm"), "a b m n r")


def invert(folder):
    """From the file to a picture, with a spline through the electrodes and geometric factors from the mesh."""
    data = ert.load(str(folder / "trunk.ohm"))
    wall = mt.createPolygon(
        np.array(data.sensors())[:, :2], isClosed=True, addNodes=3, interpolate="spline", boundaryMarker=-1
    )
    mesh = mt.createMesh(wall, quality=34.3, area=2e-4, smooth=[1, 10])
    data["k"] = ert.createGeometricFactors(data, numerical=True, mesh=mesh, skipCache=True)
    data["rhoa"], data["err"] = data["r"] * data["k"], np.full(data.size(), 0.01)
    manager = ert.ERTManager(data, sr=False)
    # By default it leaves two cores free, and with no thread its Jacobian is zero.
    manager.fop._core.setThreadCount(1)
    resistivity = manager.invert(mesh=mesh, verbose=False)
    assert manager.inv.chi2() < 2, f"pyGIMLi has not fitted the data: χ² is {manager.inv.chi2()}."
    began = time.process_time()
    manager.showResult()[0].figure.savefig(folder / "pygimli.png")
    (folder / "drawing.txt").write_text(str(time.process_time() - began))
    cells = manager.paraDomain
    np.savetxt(folder / "image.txt", np.column_stack([np.array(cells.cellCenters()), cells.cellSizes(), resistivity]))


if __name__ == "__main__":
    {"simulate": simulate, "invert": invert}[sys.argv[1]](Path(sys.argv[2]))
