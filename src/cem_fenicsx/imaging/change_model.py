"""The default linear image: Δσ/σ in small blocks of the body, from the values' relative changes.

The posterior has a block of unknowns for the image and one for the wall's motion. Its prior favours changes near the
electrodes' plane, and makes up for the low sensitivity at depth. Total variation with a bound on the sign matched
simulated lungs less well.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.moving import ShapeDerivative
from cem_fenicsx.forward.named_protocols import touches_driven
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.forward.simulation import ElectrodeSimulation
from cem_fenicsx.geometry.arrays import gather_electrodes, gather_mesh
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.facets import measures
from cem_fenicsx.instrument.blocks import scalar_block
from cem_fenicsx.instrument.calibration import fit_background
from cem_fenicsx.inverse.blocks import Affine, Block, Normal
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.likelihood import Errors, Likelihood
from cem_fenicsx.inverse.linear_map import LinearMap
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.robust import ratio
from cem_fenicsx.runtime.parallel import global_sum, single_threaded_blas

# The share by which a uniform model misses a chest's values. Its changes err by as much, whatever their size,
# so this and not the noise sets the weight of the prior.
MODEL_ERROR = 0.4
# Lengths in radii of the body, by the image's dimension: the edge of a block, and the blur of the image.
_BLOCK = {2: 1 / 14, 3: 1 / 7}
_BLUR = 0.135
# A slice under a 3D body stands for the changes within about this many radii of the electrodes' height.
_SLAB = 0.16
_POINTS_AT_ONCE = 2048
# A block's prior deviation is its sensitivity to the power of minus this, so that the wall does not outshine the core.
_DEPTH = 0.75
# Blocks that are less sensitive than this share of the median gain no more. Much of a 3D body is all but unseen.
_LEAST_REACH = {2: 0.3, 3: 2.0}
# The expected effect of the wall's motion on the data, relative to that of the conductivity.
_MOTION = 0.2


@dataclass(frozen=True, eq=False)
class ChangeModel:
    """A uniform body's linear map from the (P·M,) relative changes of the values to Δσ/σ. Every rank holds it whole.

    Attributes:
        map: That to the b blocks.
        values: (P, M) the body's values, with NaN for those that cannot show a change.
        centres: (b, d) the blocks' centres in m, in the image's dimension.
        volumes: (b,) their volumes, with a mean of 1.
        radius: That of the disc or ball that is as large as the image, in m.
        mesh: The image's mesh.
        electrodes: (L, d) the centres of the electrodes in m.
    """

    map: LinearMap
    values: Array
    centres: Array
    volumes: Array
    radius: float
    mesh: MeshArrays
    electrodes: Array

    @classmethod
    def of(cls, model: ForwardModel, body: Body, conductivity: float, contact_impedance: Array) -> Self:
        """Linearise about a uniform conductivity in S/m, for images on the conductivity's mesh of `body`. Collective.

        The `model` is that of `on_own_nodes`.
        """
        comm, field = body.comm, Field(model.conductivity_space)
        mesh, electrodes = comm.bcast((gather_mesh(body.conductivity_mesh or body.mesh), gather_electrodes(body)))
        d, size = mesh.dimension, measures(mesh.points[mesh.cells]).sum()
        radius = float(np.sqrt(size / np.pi) if d == 2 else np.cbrt(0.75 * size / np.pi))
        members = _membership(field.points[:, :d], mesh, _BLOCK[d] * radius, model)
        if d < field.dimension:
            heights = electrodes.points[electrodes.electrode_facets][..., 2]
            away = field.points[:, 2] - np.clip(field.points[:, 2], heights.min(), heights.max())
            members = sparse.csr_array(members * np.exp(-0.5 * (away / (_SLAB * radius)) ** 2))
        volumes = global_sum(comm, members @ field.volumes)
        # Blocks that hold next to nothing would only add round-off.
        members, volumes = members[full := volumes > 1e-3 * np.median(volumes)], volumes[full]
        centres = global_sum(comm, members @ (field.volumes[:, None] * field.points[:, :d])) / volumes[:, None]
        middle = (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2
        motions = _motions(body.mesh.geometry.x[:, : field.dimension], middle, radius)

        with single_threaded_blas():
            by_pairs = body.electrode_count**2 / 2 <= int(np.prod(model.protocol.shape))
            simulation = ElectrodeSimulation(model, by_pairs=by_pairs, wall=ShapeDerivative(model, motions))
            fixed = {"background": np.log(conductivity), "impedance": contact_impedance.real}
            values = simulation.readout().apply(simulation.predict(fixed)[:, None]).reshape(model.protocol.shape)
            values[~_usable(model.protocol, values)] = np.nan
            likelihood = Likelihood(
                simulation, simulation.readout(), Errors.independent(values.ravel()), values.ravel()
            )
            blocks = (
                _unit_block("image", "log_ratio", members, len(volumes)),
                _unit_block("wall", "wall", 1.0, len(motions)),
                scalar_block("uniform", "background", 0.0, 1.0),
            )
            posterior = Posterior(likelihood, blocks, fixed)
            jacobian, volumes = posterior.derivatives(posterior.start).by_parameters, volumes / volumes.mean()
            linear = _weighed(jacobian, np.isfinite(values).ravel(), volumes, _LEAST_REACH[d])
        return cls(linear, values, centres, volumes, radius, mesh, electrodes.electrode_centres[:, :d])

    def basis(self, points: Array) -> Array:
        """The (r, n) images of the map's patterns at (n, d) points, each a mean under a Gaussian about its point."""
        means = np.empty((len(points), len(self.map.variances)))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            squares = cdist(points[start : start + _POINTS_AT_ONCE], self.centres, "sqeuclidean")
            squares -= squares.min(axis=1, keepdims=True)
            shares = np.exp(-0.5 * squares / (_BLUR * self.radius) ** 2) * self.volumes
            means[start : start + _POINTS_AT_ONCE] = shares @ self.map.unknowns / shares.sum(axis=1, keepdims=True)
        return means.T


def on_own_nodes(model: ForwardModel, protocol: Protocol) -> ForwardModel:
    """The model with its conductivity at the potential's nodes, which know their height under a plane image too."""
    body = replace(model.body, conductivity_mesh=None)
    return ForwardModel(body, protocol, model.contact_impedance, degree=model.degree, form=model.weak_form)


def uniform_conductivity(model: ForwardModel, baseline: Array) -> float:
    """The conductivity in S/m whose values are as large as a (P, M) baseline's, under the model's contacts."""
    expected = model.solve(1.0)
    values = np.where(_usable(model.protocol, expected) & (baseline != 0), np.copysign(baseline, expected), np.nan)
    require(np.isfinite(values).any(), "The baseline has no value that is not zero or missing. Check it.")
    fit = fit_background(model, values, fit_contacts=False)
    if abs(np.log(ratio(values, fit.data))) > MODEL_ERROR:
        raise InputError(
            "No uniform conductivity gives values as large as the baseline's under this form. It is not in proportion "
            "to σ, so the values must be in V or A. Check their unit, the amplitude and the contact impedance."
        )
    return float(fit.conductivity)


def _unit_block(name: str, target: str, slope: Any, count: int) -> Block:
    return Block(name, target, Affine(slope), Normal(np.zeros(count), 1.0), np.zeros(count))


def _weighed(jacobian: Array, used: np.ndarray, volumes: Array, least_reach: float) -> LinearMap:
    """The map under the errors and the priors that follow from the derivatives of the relative changes.

    The rows of the `jacobian` are those of the blocks, of the wall's motions, and of a uniform change.
    """
    count = len(volumes)
    # The model errs in proportion to a value's response. A value that nearly cancels has a large response, and errs
    # once more by it, since the baseline that divides it is uncertain too.
    response = np.sqrt(1 / volumes @ jacobian[:count] ** 2)
    response /= np.median(response)
    deviations = np.full(len(used), np.nan)
    deviations[used] = MODEL_ERROR * response * np.hypot(1, response)
    blocks, motions, (uniform,) = np.split(whitened := jacobian / deviations[used], [count, -1])
    reach = np.linalg.norm(blocks, axis=1) / volumes
    spreads = np.hypot(reach, least_reach * np.median(reach)) ** -_DEPTH / np.sqrt(volumes)
    # On the whole the image changes the values by their size, of which the model's error is its share.
    whole = np.sqrt(used.sum()) / MODEL_ERROR
    spreads *= whole / np.linalg.norm(blocks * spreads[:, None])
    spreads = np.append(spreads, np.full(len(motions), _MOTION * whole / np.linalg.norm(motions)))
    linear = LinearMap.of_parameters(Errors.independent(deviations), whitened[:-1], spreads)
    # The prior shrinks the image. One factor gives a uniform change its true size on average.
    images = linear.unknowns[:count]
    return replace(linear, unknowns=images / np.average(images @ (uniform @ linear.patterns), weights=volumes))


def _usable(protocol: Protocol, values: Array) -> np.ndarray:
    """The values that are not zero by symmetry. Those at driven electrodes follow the contacts, and go if they can."""
    usable = np.abs(values) > 1e-4 * np.abs(values).mean()
    undriven = usable & ~touches_driven(protocol)
    return undriven if protocol.drive == "current" and 2 * undriven.sum() >= usable.sum() else usable


def _membership(points: Array, mesh: MeshArrays, edge: float, model: ForwardModel) -> sparse.csr_array:
    """The (blocks, points) matrix that adds this rank's points up by the block that they lie in. Collective."""
    # The odd offset keeps the nodes of a symmetric mesh off the blocks' faces.
    places = np.floor((points - mesh.points.min(axis=0)) / edge + 1.4142).astype(np.int64)
    keys = places @ (2**20) ** np.arange(mesh.dimension)
    taken = np.unique(np.concatenate(model.comm.allgather(np.unique(keys))))
    entries = (np.searchsorted(taken, keys), np.arange(len(keys)))
    return sparse.csr_array((np.ones(len(keys)), entries), shape=(len(taken), len(keys)))


def _motions(nodes: Array, middle: Array, radius: float) -> list[Array]:
    """The displacements in the plane that are linear or quadratic in x and y, without the rotation."""
    x, y = ((nodes[:, :2] - middle[:2]) / radius).T
    fields = [(x, 0 * x), (0 * x, y), (y / 2, x / 2)]
    fields += [field for part in (x * x, x * y, y * y) for field in ((part, 0 * x), (0 * x, part))]
    return [radius * np.column_stack([*field, 0 * x])[:, : nodes.shape[1]] for field in fields]
