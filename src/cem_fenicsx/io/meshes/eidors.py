"""EIDORS forward models in .mat files."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray
from scipy import sparse

from cem_fenicsx.errors import require
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.geometry.facets import boundary
from cem_fenicsx.io.data.formats import as_version_5, is_mat
from cem_fenicsx.io.meshes.tagged import PLACING, TaggedMesh, head
from cem_fenicsx.io.text import damaged, naming_file


def _models(name: str, value: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    if isinstance(value, list):
        for number, item in enumerate(value, start=1):
            yield from _models(f"{name}({number})", item)
    elif isinstance(value, dict) and {"nodes", "elems"} <= value.keys():
        yield name, value
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _models(f"{name}.{key}" if name else key, item)


def _chosen(path: Path, name: str | None) -> dict[str, Any]:
    content = as_version_5(path.read_bytes())
    models = dict(_models("", scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)))
    require(models, "The file holds no EIDORS model with nodes and elems. Save the fwd_model.")
    if name not in models:
        # The mesh of an image, which has no electrodes, is often stored beside the model.
        models = {key: model for key, model in models.items() if len(model.get("electrode", ()))} or models
    if name is None and len(models) == 1:
        return next(iter(models.values()))
    require(
        name in models,
        f"The file holds the models {', '.join(models)}. Choose one: "
        f'[body] model = "{list(models)[-1]}" in a setup, or model= in Python.',
    )
    return models[str(name)]


def _structs(value: Any) -> list[dict[str, Any]]:
    return [value] if isinstance(value, dict) else list(value)


def _indices(numbers: Any, count: int) -> np.ndarray:
    indices = np.asarray(numbers).astype(np.int64) - 1
    require(((indices >= 0) & (indices < count)).all(), f"A node number lies outside 1 to {count}. Mend it.")
    return indices


def read_eidors(path: Path, name: str | None) -> TaggedMesh:
    """An electrode is its `faces`, or if it has none, the boundary facets whose nodes are all its own.

    If each has a single node, they are points.
    """
    with damaged("MATLAB or Octave"):
        model = _chosen(path, name)
        points = np.asarray(model["nodes"], dtype=float)
        cells = _indices(np.atleast_2d(model["elems"]), len(points))
        require(cells.shape[1] in (3, 4), "The cells are not linear triangles or tetrahedra. Mesh it again.")
        outer, _ = boundary(points[:, : cells.shape[1] - 1], cells)
        electrodes, groups, fault = _structs(model.get("electrode", [])), {}, ""
        if electrodes and all(np.size(e.get("nodes", [])) == 1 and not np.size(e.get("faces", [])) for e in electrodes):
            listed = _indices([electrode["nodes"] for electrode in electrodes], len(points))
            return TaggedMesh(points, cells, dict(enumerate(listed.reshape(-1, 1, 1), start=1)))
        for number, electrode in enumerate(electrodes, start=1):
            if np.size(electrode.get("faces", [])):
                groups[number] = _indices(np.atleast_2d(electrode["faces"]), len(points))
                continue
            nodes = np.unique(_indices(electrode.get("nodes", []), len(points)))
            groups[number] = outer[np.isin(outer, nodes).all(axis=1)]
            if not len(groups[number]) and not fault:
                fault = (
                    f"Electrode {number} is a point electrode: its {len(nodes)} node(s) span no boundary facet. "
                    f"Give all electrodes one node each, or all the nodes of at least one facet, {PLACING}"
                )
        impedance = np.array([np.real(e.get("z_contact", np.nan)) for e in electrodes], dtype=float)
        return TaggedMesh(points, cells, groups, impedance=impedance if (impedance > 0).all() else None, fault=fault)


@dataclass(frozen=True)
class Stimulation:
    """A model's protocol, and its `meas_select`: which values of a complete frame the protocol measures."""

    protocol: Protocol
    selected: NDArray[np.bool_]

    def complete_frame(self) -> tuple[Protocol, NDArray[np.bool_]] | None:
        """The protocol with a row of zeros for each value that is not selected, and the (P, M) selection."""
        protocol, count = self.protocol, len(self.protocol.patterns)
        used = protocol.measurements_by_pattern.any(axis=2)
        if self.selected.all() or self.selected.sum() != used.sum():
            return None
        # EIDORS drops a pattern that is left without measurements, but keeps its values in meas_select.
        for patterns in (count, protocol.electrode_count):
            if self.selected.size % patterns == 0:
                kept = self.selected.reshape(patterns, -1)
                if np.array_equal(kept.sum(axis=1)[kept.any(axis=1)], used.sum(axis=1)):
                    break
        else:
            kept = self.selected[None]
        weights = np.zeros((*kept.shape, protocol.electrode_count))
        weights[kept] = protocol.measurements_by_pattern[used]
        owners = np.zeros(kept.shape, dtype=int)
        owners[kept] = np.nonzero(used)[0]
        return Protocol("current", protocol.patterns[owners.max(axis=1)], weights), kept


def read_stimulation(path: Path, *, model: str | None, unit: float) -> Stimulation | None:
    """The `stimulation` of a model, with currents in `unit` A; None if it has none, or is no EIDORS model."""

    def dense(value: Any) -> np.ndarray:
        return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)

    with naming_file(path), damaged("MATLAB or Octave"):
        chosen = _chosen(path, model) if is_mat(head(path)) else {}
        stimulations = _structs(chosen.get("stimulation", []))
        if not stimulations:
            return None
        patterns = np.array([dense(item["stim_pattern"]).ravel() for item in stimulations])
        rows = [dense(item["meas_pattern"]).reshape(-1, patterns.shape[1]) for item in stimulations]
        most = max(map(len, rows))
        weights = [np.pad(part, ((0, most - len(part)), (0, 0))) for part in rows]
        selected = dense(chosen.get("meas_select", [])).ravel(order="F")
        return Stimulation(Protocol("current", unit * patterns, weights), selected != 0)
