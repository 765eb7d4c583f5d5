"""The same work in pyEIT, on the same mesh."""

import numpy as np
from pyeit.eit.fem import EITForward
from pyeit.eit.protocol import PyEITProtocol
from pyeit.mesh import PyEITMesh

import cem_fenicsx as cem
from speed.timing import best_of


def forward_and_jacobian(_):
    """pyEIT has point electrodes and a conductivity in each cell; the data agree away from driven electrodes."""
    protocol = cem.read_setup("ktc2023").protocol()
    body = cem.disc(
        0.115, electrodes=32, electrode_width=0.0113, mesh_size=0.0057, edge_size=0.0057, conductivity_size=0
    )
    model = cem.ForwardModel(body, protocol, degree=1)
    points, cells = body.mesh.geometry.x, body.mesh.geometry.dofmaps[0]
    middles = 0.115 * np.exp(2j * np.pi * np.arange(32) / 32)
    nodes = np.abs((points @ [1, 1j, 0])[:, None] - middles).argmin(axis=0)
    (x1, y1, _), (x2, y2, _) = (points[cells[:, 1:]] - points[cells[:, :1]]).transpose(1, 2, 0)
    anticlockwise = np.where((x1 * y2 > x2 * y1)[:, None], cells, cells[:, ::-1])

    def pairs(rows):
        return np.stack([rows.argmax(axis=-1), rows.argmin(axis=-1)], axis=-1)

    theirs = EITForward(
        PyEITMesh(
            node=points, element=anticlockwise, perm=1.0, el_pos=nodes, ref_node=int(np.abs(points).sum(1).argmin())
        ),
        PyEITProtocol(pairs(protocol.patterns), pairs(protocol.measurements_by_pattern), np.ones(76 * 31, dtype=bool)),
    )
    far = (protocol.patterns != 0) @ (protocol.measurements != 0).T == 0
    agreement = np.corrcoef(theirs.solve_eit().reshape(76, 31)[far], model.solve(1.0)[far])[0, 1]
    assert abs(agreement) > 0.99, agreement
    slow = best_of(3, lambda k: theirs.compute_jac(np.full(len(cells), 1.0 + k)))
    fast = best_of(30, lambda k: (model.solve(2.0 + k), model.jacobian(2.0 + k).destroy()))
    yield (
        f"Forward solve and 2356-row Jacobian, {len(cells)} triangles, P1",
        f"{slow / fast:.0f} times faster than pyEIT ({1e3 * fast:.1f} ms against {slow:.2f} s)",
        "80 times",
    )
