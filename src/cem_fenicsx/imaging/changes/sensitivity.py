"""How each value's relative change follows from the changes in small blocks of the body, and from its wall's motion."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem, la
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial.distance import cdist

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.moving import ShapeDerivative
from cem_fenicsx.forward.named_protocols import touches_driven
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.forward.weak_form import WeakForm
from cem_fenicsx.geometry.arrays import gather_electrodes, gather_mesh
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.facets import measures
from cem_fenicsx.runtime.parallel import global_sum, single_threaded_blas

# Lengths in radii of the body, by the image's dimension: the edge of a block, and the blur of the image.
_BLOCK = {2: 1 / 14, 3: 1 / 7}
_BLUR = 0.135
# A slice under a 3D body stands for the changes within about this many radii of the electrodes' height.
_SLAB = 0.16
_POINTS_AT_ONCE = 2048
# The search for a baseline's conductivity: its steps, the longest in log σ, and the relative misfit at which it ends.
_STEPS, _LONGEST_STEP, _CLOSE = 30, 1.5, 1e-4


@dataclass(frozen=True, eq=False)
class RelativeSensitivity:
    """A uniform body's linear model, whole on every rank, for the m values that can show a change.

    Attributes:
        usable: (P, M) which values those are.
        values: (m,) what the uniform body gives for them.
        blocks: (m, b) their relative change for Δσ/σ = 1 in each block.
        motions: (m, k) the same for smooth motions of the body by one radius.
        uniform: (m,) the same for Δσ/σ = 1 everywhere.
        centres: (b, d) the blocks' centres in m, in the image's dimension.
        volumes: (b,) their volumes, with a mean of 1.
        radius: That of the disc or ball that is as large as the image, in m.
        mesh: The image's mesh.
        electrodes: (L, d) the centres of the electrodes in m.
        fitted: The uniform conductivity in S/m that was fitted to a baseline, or None if the form needs none.
    """

    protocol: Protocol
    usable: np.ndarray
    values: Array
    blocks: Array
    motions: Array
    uniform: Array
    centres: Array
    volumes: Array
    radius: float
    mesh: MeshArrays
    electrodes: Array
    fitted: float | None = None

    @classmethod
    def of(
        cls,
        body: Body,
        protocol: Protocol,
        contact_impedance: ArrayLike | None,
        degree: int,
        conductivity: float = 1.0,
        *,
        form: WeakForm | None = None,
        baseline: Callable[[], Array] | None = None,
    ) -> "RelativeSensitivity":
        """Linearise the `ForwardModel` of these arguments about a uniform conductivity in S/m. Collective.

        If the form is not homogeneous in σ, relative changes depend on that conductivity. It is then fitted to the
        (P, M) values that `baseline` returns.
        """
        comm = body.comm
        mesh, facets = comm.bcast((gather_mesh(body.conductivity_mesh or body.mesh), gather_electrodes(body)))
        corners = facets.points[facets.electrode_facets]
        electrodes = np.array(
            [corners[facets.electrode_tags == k + 1].mean(axis=(0, 1)) for k in range(body.electrode_count)]
        )
        size = measures(mesh.points[mesh.cells]).sum()
        radius = float(np.sqrt(size / np.pi) if mesh.dimension == 2 else np.cbrt(0.75 * size / np.pi))

        # The derivative at the forward mesh's own nodes still knows their height.
        nodal = ForwardModel(
            replace(body, conductivity_mesh=None), protocol, contact_impedance, degree=degree, form=form
        )
        with single_threaded_blas():
            fitted = None if nodal.homogeneous or baseline is None else _fitted(nodal, baseline(), conductivity)
            conductivity = fitted or conductivity
            solution = nodal.solution(nodal.nodal_values(conductivity))
            values = protocol.measure(solution.transfer)
            usable = _usable(protocol, values)
            columns = nodal.data_derivative(solution)
            points, volumes = _nodes(nodal)
            slab = np.ones(len(points))
            if mesh.dimension < body.mesh.topology.dim:
                away = points[:, 2] - np.clip(points[:, 2], corners[..., 2].min(), corners[..., 2].max())
                slab = np.exp(-0.5 * (away / (_SLAB * radius)) ** 2)
            points = points[:, : mesh.dimension]
            collect = sparse.csr_array(_membership(points, mesh, _BLOCK[mesh.dimension] * radius, nodal) * slab)
            blocks, moments = (
                global_sum(comm, collect @ part) for part in (columns, volumes[:, None] * _affine(points))
            )
            middle = (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2
            fields = _motions(body.mesh.geometry.x[:, : body.mesh.topology.dim], middle, radius)
            motions = ShapeDerivative(nodal, fields).data(solution)[:, usable].T
        # Blocks that hold next to nothing would only add round-off.
        full = moments[:, 0] > 1e-3 * np.median(moments[:, 0])
        scale = conductivity / values[usable]
        return cls(
            protocol,
            usable,
            values[usable],
            (blocks[full][:, usable.ravel()] * scale).T,
            motions / values[usable][:, None],
            global_sum(comm, columns.sum(axis=0))[usable.ravel()] * scale,
            moments[full, 1:] / moments[full, :1],
            moments[full, 0] / moments[full, 0].mean(),
            radius,
            mesh,
            electrodes[:, : mesh.dimension],
            fitted,
        )

    def blurred(self, points: Array, values: Array) -> Array:
        """The (n, k) means, under a Gaussian about each of (n, d) points, of (b, k) values of the blocks."""
        means = np.empty((len(points), values.shape[1]))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            squares = cdist(points[start : start + _POINTS_AT_ONCE], self.centres, "sqeuclidean")
            squares -= squares.min(axis=1, keepdims=True)
            shares = np.exp(-0.5 * squares / (_BLUR * self.radius) ** 2) * self.volumes
            means[start : start + _POINTS_AT_ONCE] = shares @ values / shares.sum(axis=1, keepdims=True)
        return means

    @property
    def involved(self) -> np.ndarray:
        """(L, m) whether each electrode drives or measures each value, beyond a share that all electrodes have."""

        def apart(rows: Array) -> np.ndarray:
            common = np.abs(rows - np.median(rows, axis=-1, keepdims=True)) < 1e-9 * np.abs(rows).max()
            return ~common & (common.mean(axis=-1, keepdims=True) >= 0.5)

        return (apart(self.protocol.patterns)[:, None] | apart(self.protocol.measurements_by_pattern))[self.usable].T


def _usable(protocol: Protocol, values: Array) -> np.ndarray:
    """The values that are not zero by symmetry. Those at driven electrodes follow the contacts, and go if they can."""
    usable = np.abs(values) > 1e-4 * np.abs(values).mean()
    undriven = usable & ~touches_driven(protocol)
    return undriven if protocol.drive == "current" and 2 * undriven.sum() >= usable.sum() else usable


def _fitted(model: ForwardModel, baseline: Array, start: float) -> float:
    """The uniform conductivity whose values have the baseline's size in the median, by the secant method."""

    def misfit(logarithm: float) -> float:
        values = model.solve(float(np.exp(logarithm)))
        used = _usable(model.protocol, values) & np.isfinite(baseline) & (baseline != 0)
        require(used.any(), "The baseline has no value that is not zero or missing. Check it.")
        return float(np.median(np.log(np.abs(values[used] / baseline[used]))))

    place, step = np.log(start), -0.1
    last = misfit(place)
    for _ in range(_STEPS):
        place, now = place + step, misfit(place + step)
        if abs(now) < _CLOSE:
            return float(np.exp(place))
        if now == last:
            break
        step, last = np.clip(step * now / (last - now), -_LONGEST_STEP, _LONGEST_STEP), now
    raise InputError(
        "No uniform conductivity gives values as large as the baseline's under this form. It is not in proportion "
        "to σ, so the values must be in V or A. Check their unit, the amplitude and the contact impedance."
    )


def _nodes(model: ForwardModel) -> tuple[Array, Array]:
    """The places and the shares of the volume of this rank's conductivity dofs."""
    space, dimension = model.conductivity_space, model.body.mesh.topology.dim
    points, shares = space.tabulate_dof_coordinates()[:, :dimension], fem.Function(space).x
    cells = space.dofmap.list[: space.mesh.topology.index_map(dimension).size_local]
    np.add.at(shares.array, cells, measures(points[cells])[:, None] / (dimension + 1))
    shares.scatter_reverse(la.InsertMode.add)
    owned = space.dofmap.index_map.size_local
    return points[:owned], shares.array[:owned].copy()


def _membership(points: Array, mesh: MeshArrays, edge: float, model: ForwardModel) -> sparse.csr_array:
    """The (blocks, points) matrix that adds this rank's points up by the block that they lie in. Collective."""
    # The odd offset keeps the nodes of a symmetric mesh off the blocks' faces.
    places = np.floor((points - mesh.points.min(axis=0)) / edge + 1.4142).astype(np.int64)
    keys = places @ (2**20) ** np.arange(mesh.dimension)
    taken = np.unique(np.concatenate(model.comm.allgather(np.unique(keys))))
    entries = (np.searchsorted(taken, keys), np.arange(len(keys)))
    return sparse.csr_array((np.ones(len(keys)), entries), shape=(len(taken), len(keys)))


def _affine(points: Array) -> Array:
    return np.column_stack([np.ones(len(points)), points])


def _motions(nodes: Array, middle: Array, radius: float) -> list[Array]:
    """The displacements in the plane that are linear or quadratic in x and y, without the rotation."""
    x, y = ((nodes[:, :2] - middle[:2]) / radius).T
    fields = [(x, 0 * x), (0 * x, y), (y / 2, x / 2)]
    fields += [field for part in (x * x, x * y, y * y) for field in ((part, 0 * x), (0 * x, part))]
    return [radius * np.column_stack([*field, 0 * x])[:, : nodes.shape[1]] for field in fields]
