"""A mesh as a file holds it, and the choice of the facet groups that are electrodes."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from cem_fenicsx.arrays import Array, Indices, MeshArrays
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.geometry.arguments import check_electrode_count
from cem_fenicsx.geometry.arrays import gather_mesh
from cem_fenicsx.geometry.imported import check_mesh
from cem_fenicsx.io.text import read_bytes
from cem_fenicsx.runtime.limits import MAX_MESH_FILE_BYTES

PLACING = "or place electrodes on it: give electrode_width, and their count or electrode_centres."
_ELECTRODE_NAME = re.compile(r"\s*(?:e|el|elec|electrode|elektrode)[\s_.#-]*(\d+)\s*", re.IGNORECASE)
_WALL_NAME = re.compile(r"wall|boundar|insul|gap|outer|neumann|skin|rest", re.IGNORECASE)


@dataclass(frozen=True)
class TaggedMesh:
    """Points (n, 2 or 3) and cells, with the facets and perhaps the name of each tag.

    `point_groups` names the groups of too low a dimension to be electrodes, and `impedance` holds the
    contact impedances that the file gives, in its own unit of length. `fault` says why the file's electrodes
    cannot be used, which does not matter if others are placed on it.
    """

    points: Array
    cells: Indices
    groups: dict[int, Indices]
    names: dict[int, str] = field(default_factory=dict)
    point_groups: list[str] = field(default_factory=list)
    impedance: Array | None = None
    fault: str = ""

    @classmethod
    def gathered(cls, mesh: Mesh, facet_tags: MeshTags | None) -> "TaggedMesh":
        """A DOLFINx mesh whole on rank 0, and empty on the others. Collective."""
        whole = gather_mesh(mesh, facet_tags) or MeshArrays(np.empty((0, 2)), np.empty(0, dtype=np.int64))
        # By custom the tag 0 marks all other facets.
        tags = [int(tag) for tag in np.unique(whole.electrode_tags) if tag > 0]
        return cls(whole.points, whole.cells, {t: whole.electrode_facets[whole.electrode_tags == t] for t in tags})

    def electrodes(self, listed: Sequence[int] | None) -> list[int]:
        """The tag of each electrode in turn."""
        tags = self._found_tags() if listed is None else self._listed_tags(listed)
        check_electrode_count(len(tags))
        for number, tag in enumerate(tags, start=1):
            require(len(self.groups[tag]), f"Electrode {number} is missing: it has no facets. Mesh it again.")
        return tags

    def arrays(self, scale: float, electrode_tags: Sequence[int] | None) -> MeshArrays:
        """The checked mesh in m with its electrodes, less the nodes that no cell uses."""
        require(not self.fault, self.fault)
        dimension = self.cells.shape[1] - 1
        # Gmsh 2.2 repeats a cell for each group that it is in.
        cells = self.cells[np.sort(np.unique(np.sort(self.cells, axis=1), axis=0, return_index=True)[1])]
        used = np.unique(cells)
        points = self.points[used]
        if np.ptp(points[:, dimension:], axis=0).max(initial=0) > 1e-9 * np.ptp(points, axis=0).max():
            raise InputError(
                "The mesh has triangles that do not lie in a plane of constant z, and no tetrahedra. "
                "Mesh the volume and put it in a physical group, or draw a 2D body in the xy plane. "
                "To fill a closed surface, give electrode_width, and the electrodes' count or electrode_centres."
            )
        tags = self.electrodes(electrode_tags)
        facets = [self.groups[tag] for tag in tags]
        number = np.full(len(self.points), -1)
        number[used] = np.arange(len(used))
        mesh = MeshArrays(
            scale * points[:, :dimension],
            number[cells],
            number[np.concatenate(facets)],
            np.repeat(np.arange(1, len(tags) + 1), [len(part) for part in facets]),
        )
        check_mesh(mesh)
        return mesh

    def _listed_tags(self, tags: Sequence[int]) -> list[int]:
        if not isinstance(tags, Sequence | np.ndarray) or not all(isinstance(t, int | np.integer) for t in tags):
            raise InputError(f"electrode_tags must be a list of whole numbers, not {tags!r}.")
        for tag in tags:
            if tag not in self.groups:
                raise InputError(
                    f"No facet has the tag {tag} of electrode_tags. The facet tags are {sorted(self.groups)}."
                )
        return list(tags)

    def _found_tags(self) -> list[int]:
        if points := [name for name in self.point_groups if _ELECTRODE_NAME.fullmatch(name)]:
            raise InputError(
                f"These are point or line electrodes, without an area: {', '.join(points)}. "
                "Make each a group of boundary curves (2D) or surfaces (3D)."
            )
        matches = {tag: _ELECTRODE_NAME.fullmatch(name) for tag, name in self.names.items()}
        numbered = sorted((int(match[1]), tag) for tag, match in matches.items() if match)
        if not numbered:
            numbered = [(tag, tag) for tag in sorted(self.groups) if not _WALL_NAME.search(self.names.get(tag, ""))]
        if not numbered:
            raise InputError(
                "The mesh has no electrodes. Tag the boundary facets of each, in Gmsh as physical groups "
                f"named electrode_1, electrode_2, ..., {PLACING}"
            )
        found = [number for number, _ in numbered]
        # Numbers from 0, or from 101 or 1001, are common; any other start may be a lost electrode.
        first = found[0] if found[0] == 0 or found[0] % 100 == 1 else 1
        for expected, number in enumerate(found, start=first):
            if number != expected:
                cause = f"{expected} is missing" if number > expected else f"{number} occurs twice"
                raise InputError(
                    f"Electrode {cause}: the facet groups are numbered {found}. Number the electrodes 1, 2, 3, "
                    "..., or list their tags in order as electrode_tags."
                )
        return [tag for _, tag in numbered]


def without_mark(content: bytes) -> bytes:
    """Undo the encodings in which editors save text."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def head(path: Path) -> bytes:
    """The start of a mesh file that is neither empty nor too large."""
    start = read_bytes(path, MAX_MESH_FILE_BYTES, 4096)
    require(start, "This is an empty file. Give the path of a mesh file.")
    return without_mark(start)
