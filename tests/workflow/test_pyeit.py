import numpy as np
import pyeit.mesh
import pytest
from pyeit.eit import fem, protocol
from pyeit.mesh.wrapper import PyEITAnomaly_Circle
from scenes import centre_of, distance

import cem_fenicsx as cem

SETUP = """
[body]
shape = "disc"
radius = 1.0
[electrodes]
count = 16
width = 0.05
first_angle = 180
clockwise = true
[mesh]
size = 0.12
conductivity_size = 0.08
[protocol]
patterns = "adjacent"
convention = "pyeit"
"""


@pytest.mark.parametrize(("parser", "order"), [("std", "fixed"), ("fmmu", "rotating")])
def test_data_from_pyeit_put_the_object_at_its_place(tmp_path, parser, order):
    centre = (0.25, 0.5)
    water = pyeit.mesh.create(16, h0=0.07)
    forward = fem.EITForward(water, protocol.create(16, dist_exc=1, step_meas=1, parser_meas=parser))
    target = pyeit.mesh.set_perm(water, anomaly=PyEITAnomaly_Circle(center=centre, r=0.2, perm=0.1), background=1.0)
    (tmp_path / "pyeit.toml").write_text(f'{SETUP}order = "{order}"')
    setup = cem.read_setup(tmp_path / "pyeit.toml")
    frames = []
    for conductivity in (target.perm, water.perm):
        np.savetxt(tmp_path / "frame.txt", forward.solve_eit(conductivity))
        frames.append(cem.read_data(tmp_path / "frame.txt", setup).frames)
    result = cem.reconstruct(cem.ForwardModel(setup.build_body(), setup.protocol()), *frames)
    assert result.background == pytest.approx(1.0, rel=0.05)
    assert distance(centre_of(result, -1), centre) < 0.06
