"""An independent simulator of round tanks, whose mesh conforms to the objects, so that their edges are sharp."""

from dataclasses import dataclass

import numpy as np
from matplotlib.path import Path as Polygon
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay, KDTree


@dataclass(frozen=True)
class Inclusion:
    """A polygon with complex `corners`, and its conductivity over the water's.

    `skin` is its contact impedance, as the thickness in m of water that resists as much.
    """

    corners: np.ndarray
    ratio: float
    skin: float = 0.0

    def contains(self, points):
        return Polygon(_plane(self.corners)).contains_points(_plane(points.ravel())).reshape(points.shape)

    def rim(self, spacing):
        sides = zip(self.corners, np.roll(self.corners, -1), strict=True)
        return np.concatenate([np.linspace(a, b, 1 + int(abs(b - a) / spacing), endpoint=False) for a, b in sides])


def ellipse(centre, radius, ratio, elongation=1.0, angle=0.0):
    turns = np.linspace(0, 2 * np.pi, 96, endpoint=False)
    shape = np.sqrt(elongation) * np.cos(turns) + 1j * np.sin(turns) / np.sqrt(elongation)
    return Inclusion(centre + radius * np.exp(1j * angle) * shape, ratio)


def _plane(points):
    return np.column_stack([points.real, points.imag])


@dataclass(frozen=True)
class Tank:
    """A disc of unit depth and conductivity under current drive, solved with linear elements.

    Attributes:
        angles: Of the electrodes' centres in degrees.
        widths: Of the electrodes in m.
        contacts: Their impedances, as thicknesses of water in m.
        cells: How many cells span the radius.
        anisotropy: The factors of the conductivity along x and y.
    """

    radius: float
    angles: np.ndarray
    widths: np.ndarray | float
    contacts: np.ndarray | float
    cells: int = 60
    anisotropy: tuple[float, float] = (1.0, 1.0)

    def frames(self, protocol, inclusions, smooth=None):
        """The data with and without the inclusions. `smooth` gives the conductivity around them at complex points."""
        size, count = self.radius / self.cells, len(self.angles)
        halves = np.broadcast_to(self.widths, count) / self.radius / 2
        centres = np.radians(self.angles)
        edges = np.sort(np.concatenate([centres - halves, centres + halves]) % (2 * np.pi))
        steps = (1 - np.cos(np.linspace(0, np.pi, 2 + int(12 * self.cells / count), endpoint=False))) / 2
        wall = (edges[:, None] + np.diff(edges, append=edges[0] + 2 * np.pi)[:, None] * steps).ravel()
        rings = [(self.radius - 0.4 * size) * np.exp(2j * np.pi * np.arange(0, 1, 1 / (12 * self.cells)))]
        for k in range(1, self.cells):
            rings.append(k * size * np.exp(2j * np.pi * (np.arange(6 * k) + 0.3) / (6 * k)))
        inner = np.concatenate([[0], *rings])
        if inclusions:
            rims = np.concatenate([inclusion.rim(0.6 * size) for inclusion in inclusions])
            # The two ends of a ring share their points.
            rims = np.delete(rims, KDTree(_plane(rims)).query_pairs(1e-9 * size, output_type="ndarray")[:, 1])
            inner = np.concatenate([inner[KDTree(_plane(rims)).query(_plane(inner))[0] > 0.6 * size], rims])
        points = np.concatenate([self.radius * np.exp(1j * wall), inner])
        cells = Delaunay(_plane(points)).simplices
        middles, sides = points[cells].mean(axis=1), points[cells[:, [2, 0, 1]]] - points[cells[:, [1, 2, 0]]]
        areas = np.abs((sides[:, 0] * sides[:, 1].conj()).imag) / 2
        # A corner's gradient is at right angles to the opposite side.
        sides = np.sqrt(self.anisotropy[1]) * sides.real + 1j * np.sqrt(self.anisotropy[0]) * sides.imag
        stiffness = (sides[:, :, None] * sides[:, None].conj()).real / (4 * areas[:, None, None])
        values = np.ones(len(cells)) if smooth is None else smooth(middles)
        for inclusion in inclusions:
            inside = inclusion.contains(middles)
            values[inside] = inclusion.ratio
            if inclusion.skin:
                layer = inside & np.isin(cells, cells[~inside]).any(axis=1)
                thickness = areas[layer].sum() / np.abs(inclusion.corners - np.roll(inclusion.corners, 1)).sum()
                values[layer] = thickness / inclusion.skin

        arcs = np.diff(wall, append=wall[0] + 2 * np.pi)
        segment, electrode = np.nonzero(np.cos((wall + arcs / 2)[:, None] - centres) > np.cos(halves))
        ends = np.column_stack([segment, (segment + 1) % len(wall), len(points) + electrode])
        conductances = self.radius * arcs[segment] / np.broadcast_to(self.contacts, count)[electrode]
        robin = conductances[:, None, None] * np.array([[2, 1, -3], [1, 2, -3], [-3, -3, 6]]) / 6
        nodes = np.concatenate([cells, ends])
        places = np.repeat(nodes, 3, axis=1).ravel(), np.tile(nodes, 3).ravel()
        loads = np.eye(len(points) + count - 1, count, -len(points))
        for field in (values, np.ones(len(cells))):
            entries = np.concatenate([field[:, None, None] * stiffness, robin]).ravel()
            # The last electrode is the ground.
            matrix = sparse.csc_array((entries, places))[:-1, :-1]
            factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            resistance, centring = loads.T @ factor.solve(loads), np.eye(count) - 1 / count
            yield protocol.measure(centring @ resistance @ centring)
