"""The same work in pyEIT, on the same mesh."""

import numpy as np
from pyeit.eit.fem import EITForward
from pyeit.eit.jac import JAC
from pyeit.eit.protocol import PyEITProtocol
from pyeit.mesh import PyEITMesh

import cem_fenicsx as cem
from cem_fenicsx.geometry.transfer import evaluate
from paper.scenes import interpolated
from speed.timing import best_of, timed


def for_pyeit(body, protocol, conductivity=1.0):
    """pyEIT's mesh and protocol for a disc. It has point electrodes, and a conductivity in each cell."""
    points, cells = body.mesh.geometry.x, body.mesh.geometry.dofmaps[0]
    middles = points.max() * np.exp(2j * np.pi * np.arange(body.electrode_count) / body.electrode_count)
    nodes = np.abs((points @ [1, 1j, 0])[:, None] - middles).argmin(axis=0)
    (x1, y1, _), (x2, y2, _) = (points[cells[:, 1:]] - points[cells[:, :1]]).transpose(1, 2, 0)
    anticlockwise = np.where((x1 * y2 > x2 * y1)[:, None], cells, cells[:, ::-1])

    def pairs(rows):
        return np.stack([rows.argmax(axis=-1), rows.argmin(axis=-1)], axis=-1)

    centre, used = int(np.abs(points).sum(1).argmin()), np.ones(np.prod(protocol.shape), dtype=bool)
    return (
        PyEITMesh(node=points, element=anticlockwise, perm=conductivity, el_pos=nodes, ref_node=centre),
        PyEITProtocol(pairs(protocol.patterns), pairs(protocol.measurements_by_pattern), used),
    )


def forward_and_jacobian(_):
    """The data agree away from driven electrodes."""
    protocol = cem.read_setup("ktc2023").protocol()
    body = cem.disc(
        0.115, electrodes=32, electrode_width=0.0113, mesh_size=0.0057, edge_size=0.0057, conductivity_size=0
    )
    model, theirs = cem.ForwardModel(body, protocol, degree=1), EITForward(*for_pyeit(body, protocol))
    cells = body.mesh.geometry.dofmaps[0]
    far = (protocol.patterns != 0) @ (protocol.measurements != 0).T == 0
    agreement = np.corrcoef(theirs.solve_eit().reshape(76, 31)[far], model.solve(1.0)[far])[0, 1]
    assert abs(agreement) > 0.99, agreement
    slow = best_of(3, lambda k: theirs.compute_jac(np.full(len(cells), 1.0 + k)), "cpu")
    fast = best_of(30, lambda k: (model.solve(2.0 + k), model.jacobian(2.0 + k).destroy()), "cpu")
    yield (
        f"Forward solve and 2356-row Jacobian, {len(cells)} triangles, P1",
        f"{slow / fast:.0f} times faster than pyEIT ({1e3 * fast:.1f} ms against {slow:.2f} s)",
        "80 times",
    )


def _two_discs(x):
    resistive = np.where(np.hypot(x[:, 0] - 0.4, x[:, 1] - 0.3) < 0.25, 0.3, 1.0)
    return np.where(np.hypot(x[:, 0] + 0.35, x[:, 1] + 0.35) < 0.2, 3.0, resistive)


def whole_reconstruction(_):
    """Two discs at 0.1 % noise, with a reference. pyEIT gets the best of four weights, and is timed for that one."""
    protocol = cem.named_protocol("adjacent", 16, convention="pyeit")
    shape = {"radius": 1.0, "electrodes": 16, "electrode_width": 0.05, "conductivity_size": 0}
    fine = cem.ForwardModel(cem.disc(**shape, mesh_size=0.02), protocol)
    frames = np.array([fine.solve(interpolated(fine.conductivity_space, _two_discs)), fine.solve(1.0)])
    data, reference = frames * np.random.default_rng(0).normal(1, 1e-3, frames.shape)
    body = cem.disc(**shape, mesh_size=0.055, edge_size=0.055)
    middles = body.mesh.geometry.x[body.mesh.geometry.dofmaps[0]].mean(axis=1)

    def error(values):
        true = np.log(_two_discs(middles))
        return np.linalg.norm(np.log(np.maximum(values, 1e-3)) - true) / np.linalg.norm(true)

    def gauss_newton(weight):
        solver = JAC(*for_pyeit(body, protocol))
        solver.setup(p=0.25, lamb=weight, method="kotre")
        # Dividing the reference out spares pyEIT the error of its point electrodes.
        return solver.gn((data / reference).ravel() * solver.v0, x0=np.ones(len(middles)), maxiter=5)

    runs = [timed(lambda weight=weight: gauss_newton(weight)) for weight in (1e-1, 1e-2, 1e-3, 1e-4)]
    slow, theirs = min(runs, key=lambda run: error(run[1]))
    for name, prior in (("few objects", cem.FewObjects()), ("total variation", cem.TotalVariation())):
        fast, ours = timed(lambda p=prior: cem.reconstruct(cem.ForwardModel(body, protocol), data, reference, prior=p))
        yield (
            f"Whole reconstruction with {name}, {len(middles)} triangles, 208 data",
            f"{fast['wall']:.2f} s (CPU {fast['cpu']:.2f} s), "
            f"error of log σ {error(evaluate(ours.conductivity, middles)):.2f}; "
            f"five Gauss–Newton steps of pyEIT {slow['wall']:.1f} s (CPU {slow['cpu']:.1f} s), {error(theirs):.2f}",
            "",
        )
