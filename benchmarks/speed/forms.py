"""The general path against the fast one, on the same mesh."""

import numpy as np
import ufl

import cem_fenicsx as cem
from cem_fenicsx.forward.moving import MovingModel
from speed.timing import timed

_WORK = (
    "A new model with its first solve and Jacobian",
    "A further solve and Jacobian",
    "A move of the electrodes, with a solve and its shape derivative",
)


def _forms(mesh):
    x = ufl.SpatialCoordinate(mesh)
    around = ufl.as_vector([-x[1], x[0], 0.05][: len(x)]) / ufl.sqrt(x[0] ** 2 + x[1] ** 2 + 0.05**2)
    tensor = ufl.as_matrix(np.diag([1.0, 2.0, 3.0][: len(x)]))

    def energy(u, v):
        return ufl.inner(ufl.grad(u), ufl.grad(v))

    def fibres(u, v):
        return ufl.dot(around, ufl.grad(u)) * ufl.dot(around, ufl.grad(v))

    return {
        "plain": None,
        "anisotropic": lambda sigma, u, v: sigma * ufl.inner(tensor * ufl.grad(u), ufl.grad(v)) * ufl.dx,
        "weighted": lambda sigma, u, v: (1 + 5 * x[0]) * sigma * energy(u, v) * ufl.dx,
        "fibres": lambda sigma, u, v: sigma * (energy(u, v) + 2 * fibres(u, v)) * ufl.dx(degree=5),
        "fibres without a degree": lambda sigma, u, v: sigma * (energy(u, v) + 2 * fibres(u, v)) * ufl.dx,
        "σ²": lambda sigma, u, v: sigma**2 * energy(u, v) * ufl.dx,
        "σ^1.5": lambda sigma, u, v: sigma**1.5 * energy(u, v) * ufl.dx,
    }


def _step(model, random):
    values = random.uniform(1, 1.5, model.conductivity_space.dofmap.index_map.size_local)
    model.transfer_derivative(model.solution(values))
    return model


def _move(model):
    model.move(0.1 * model.motions.upper)
    model.transfer_by_motion(model.solution(model.nodal_values(1.0)))


def _seconds(body, protocol, form):
    random = np.random.default_rng(0)
    first, model = timed(lambda: _step(cem.ForwardModel(body, protocol, 1e-3, form=form), random))
    later, moving = timed(lambda: _step(model, random))[0], MovingModel(model)
    moving.solve(1.0)
    return [first["cpu"], later["cpu"], timed(lambda: _move(moving))[0]["cpu"]], model


def paths(_):
    """The least CPU times of three tries, in which the forms take turns."""
    shape, protocol = {"electrodes": 16, "electrode_width": 0.02}, cem.named_protocol("adjacent", 16)
    for body in (cem.disc(0.1, **shape), cem.cylinder(0.1, 0.1, **shape, electrode_height=0.03, mesh_size=0.014)):
        forms = _forms(body.mesh)
        seconds = {name: np.full(len(_WORK), np.inf) for name in forms}
        for name, form in 3 * list(forms.items()):
            times, model = _seconds(body, protocol, form)
            seconds[name] = np.minimum(seconds[name], times)
        plain, dofs = seconds.pop("plain"), model.potential_space.dofmap.index_map.size_global
        for k, work in enumerate(_WORK):
            ratios = ", ".join(f"{name} {times[k] / plain[k]:.1f}" for name, times in seconds.items())
            yield (
                f"{work}, {body.mesh.topology.dim}D, {dofs:,} dofs",
                f"plain {1e3 * plain[k]:.0f} ms; times as long: {ratios}",
                "at most 3 times",
            )
