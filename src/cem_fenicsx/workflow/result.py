"""A reconstruction's result: its fields, its summary, its pictures and its folder."""

import time
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.errors import require
from cem_fenicsx.geometry.arrays import distribute_mesh, gather_mesh, gather_nodal, scatter_nodal
from cem_fenicsx.geometry.pickling import require_one_rank
from cem_fenicsx.imaging.estimate import Sampler
from cem_fenicsx.imaging.segmentation import fill, segment
from cem_fenicsx.imaging.surfaces import Surfaces
from cem_fenicsx.io import results as files
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.objects import findings_lines, label_of
from cem_fenicsx.runtime.parallel import collective_errors, on_root
from cem_fenicsx.viz.offscreen import destination
from cem_fenicsx.workflow.output import saving
from cem_fenicsx.workflow.pictures import draw_all, draw_conductivity


@dataclass(frozen=True, eq=False)
class Result:
    """A reconstructed image, with its data and an account of how it came about. Its methods are collective.

    Attributes:
        conductivity: The image in S/m, as a piecewise linear function.
        summary: The dictionary that `summary.json` holds: status, settings, misfit, times and more.
        data: The [pattern, measurement] values that were measured, with NaN for the missing.
        fit: The model's values for this conductivity.
        standard_deviation: The conductivity's pointwise standard deviation in S/m, if the uncertainty was asked for.
        susceptivity: The imaginary part ωε of the admittivity in S/m, if the data were complex.
    """

    conductivity: fem.Function
    summary: dict[str, Any] = field(repr=False)
    data: Array = field(repr=False)
    fit: Array = field(repr=False)
    standard_deviation: fem.Function | None = None
    _electrodes: MeshArrays | None = field(default=None, repr=False)
    _surfaces: Surfaces | None = field(default=None, repr=False)
    _surroundings: fem.Function | None = field(default=None, repr=False)
    susceptivity: fem.Function | None = field(default=None, kw_only=True)
    _alternatives: tuple[tuple[Array, Surfaces], ...] = field(default=(), repr=False, kw_only=True)
    _sampler: Sampler | None = field(default=None, repr=False, kw_only=True)

    def __repr__(self) -> str:
        unit = self.summary.get("conductivity_unit", "S/m")
        lines = [f"Result: {self.status}", f"background: {self.background:.4g} {unit}"]
        if self.parameters is not None:
            lines.append(f"parameters: {np.array2string(self.parameters, precision=4, threshold=12)}")
        return "\n  ".join([*lines, *findings_lines(self.summary), *(f"warning: {text}" for text in self.warnings)])

    def __copy__(self) -> "Result":
        return replace(self)

    def __getstate__(self) -> dict[str, Any]:
        require_one_rank(self._comm, "A Result")
        own = {name: getattr(self, name) for name in self.__dataclass_fields__}
        nodal = {name: (f.name, gather_nodal(f)) for name, f in own.items() if isinstance(f, fem.Function)}
        return {"mesh": self._stored.mesh, "nodal": nodal, "others": {k: v for k, v in own.items() if k not in nodal}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        space = fem.functionspace(distribute_mesh(state["mesh"], MPI.COMM_SELF), ("Lagrange", 1))
        vars(self).update(state["others"])
        for attribute, (name, values) in state["nodal"].items():
            vars(self)[attribute] = function = scatter_nodal(space, values)
            function.name = name

    @property
    def status(self) -> str:
        """The word `"converged"`, or a sentence that says why not and what to do."""
        return self.summary["status"]

    @property
    def converged(self) -> bool:
        """Whether the solver converged on an image that explains the data. If not, `status` tells why."""
        return self.status == "converged"

    @property
    def warnings(self) -> list[str]:
        """Sentences on what is wrong or doubtful in the data, the reference or the fit; empty when all is well."""
        return self.summary.get("warnings", [])

    @property
    def objective(self) -> list[float]:
        """The value of the objective at each iterate, from the start."""
        return self.summary["objective"]

    @property
    def background(self) -> float:
        """The fitted conductivity of the background, in S/m."""
        return self.summary["background"]

    @property
    def objects(self) -> list[dict[str, Any]]:
        """One dictionary for each object that was found.

        It holds the `kind`, which is `"resistive"` or `"conductive"`, the `centre` in m, the `size` in m² or m³, the
        `conductivity` in S/m, and the `conductivity_range` that holds it with 95 % probability. Where the data give
        only a bound, the conductivity is None, and the range starts at 0 or ends with None. Only outlines measure
        a conductivity: of a region in an image of pixels, the range tells on which side of the background it lies.
        The `size_range` holds the size with 95 % probability, and None is an open end. The `shape` is `"compact"`,
        `"long"`, `"crack"`, `"C"` or `"ring"`. All but the first have a `length` in m, and the next two a `direction`.
        """
        return self.summary.get("objects", [])

    @property
    def alternatives(self) -> list[dict[str, Any]]:
        """Other readings that the data allow and that differ in substance; empty if there are none.

        Each has a `description`, its `objects`, and the name of the `picture` that `save` draws of it.
        """
        return self.summary.get("alternatives", [])

    def samples(self, count: int, seed: int = 0) -> Array:
        """Draw [sample, node] conductivities in S/m from the posterior, at this rank's nodes.

        Args:
            count: The number of samples.
            seed: The seed of the random numbers.
        """
        require(
            self._sampler is not None,
            "Samples need the result of a reconstruction with uncertainty=True, and not one that was stored or linear.",
        )
        assert self._sampler is not None
        return self._sampler(count, seed)

    @property
    def parameters(self) -> Array | None:
        """The (k,) fitted parameters, if a `parametrisation` gave the image."""
        return np.array(self.summary["parameters"]) if "parameters" in self.summary else None

    @property
    def parameter_covariance(self) -> Array | None:
        """Their (k, k) covariance, by Laplace's approximation."""
        return np.array(self.summary["parameter_covariance"]) if "parameters" in self.summary else None

    @property
    def _comm(self) -> MPI.Intracomm:
        return self.conductivity.function_space.mesh.comm

    @cached_property
    def _stored(self) -> Any:
        """The serial arrays on rank 0, and None on the others."""
        mesh = gather_mesh(self.conductivity.function_space.mesh)
        named = {"conductivity": self.conductivity, "standard_deviation": self.standard_deviation}
        named |= {"surroundings": self._surroundings, "susceptivity": self.susceptivity}
        fields: dict[str, Any] = {name: gather_nodal(f) for name, f in named.items() if f is not None}
        if mesh and self.susceptivity is not None:
            fields["phase"] = np.arctan2(fields["susceptivity"], fields["conductivity"])
        outlines = self._surfaces, self._alternatives
        return mesh and files.Stored(mesh, fields, self._electrodes, self.data, self.fit, *outlines)

    def segmentation(self) -> np.ndarray:
        """Label 256 × 256 pixels over a 2D body's bounding box, row 0 at +y: 1 resistive, 2 conductive, else 0."""
        flat = self.conductivity.function_space.mesh.topology.dim == 2
        require(flat, "Only a 2D image has pixels. In 3D, read `objects`, or save the result with segment=True.")
        return self._labels()

    def _labels(self) -> np.ndarray:
        """The labels of the pixels in 2D, and of the nodes in 3D."""
        stored = self._stored

        def label() -> np.ndarray:
            if stored.outlined:
                return fill(stored.mesh, stored.surfaces, [label_of(entry) for entry in self.objects])
            ratios = stored.fields["conductivity"] / stored.fields.get("surroundings", self.background)
            labels = segment(stored.mesh, ratios, 1.0, rings=self.summary.get("linear", False))
            return labels * np.isin(labels, list(map(label_of, self.objects))) if "mixture" in self.summary else labels

        return on_root(self._comm, label)

    def plot(
        self,
        path: str | Path | None = None,
        *,
        title: str | None = None,
        ax: Any = None,
        resistivity: bool | None = None,
    ) -> None:
        """Show the conductivity in a window or notebook, or draw it into a PNG, PDF or SVG file or Matplotlib's `ax`.

        With none of those, it is drawn into a temporary file, whose name is logged. With `resistivity` it shows 1/σ.
        """
        show = partial(draw_conductivity, self._stored, self.summary, resistivity=resistivity)
        on_root(self._comm, lambda: show(destination(path, ax), title or "", ax))

    def save(
        self, folder: str | Path, *, segment: bool = False, pictures: bool = True, overwrite: bool = False
    ) -> None:
        """Write the result's files, each atomically and `summary.json` last.

        Args:
            folder: Where the files go. It is created if need be.
            segment: Write `segmentation.npy` too or, in 3D, the point array `label`.
            pictures: Draw the conductivity, its uncertainty and the fit.
            overwrite: Replace a result that the folder holds.
        """
        folder = Path(folder)
        labels = self._labels() if segment else None

        with saving(folder, self._comm, overwrite=overwrite, keep=self.summary.get("frames", ())):
            self._write(folder, labels, pictures=pictures)

    def _write(self, folder: Path, labels: np.ndarray | None, *, pictures: bool) -> None:
        """Write into a folder that holds no summary."""
        stored, began = self._stored, time.perf_counter()

        def write() -> None:
            on_nodes = labels is not None and labels.ndim == 1
            files.write_arrays(
                folder, replace(stored, fields=stored.fields | {"label": labels}) if on_nodes else stored
            )
            if stored.surfaces is not None:
                files.write_objects(folder, stored.surfaces, self.objects)
            if labels is not None and not on_nodes:
                with atomic_path(folder / files.SEGMENTATION) as path:
                    np.save(path, labels)
            if pictures:
                draw_all(stored, self.summary, folder)
            seconds, spent = self.summary["seconds"], time.perf_counter() - began
            timing = seconds | {"output": spent, "total": seconds["total"] - seconds.get("output", 0.0) + spent}
            files.write_summary(folder, self.summary | {"seconds": timing})

        on_root(self._comm, write)


def load_result(folder: str | Path, *, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Result:
    """Open a folder that `Result.save` or the command line wrote, on any number of ranks."""
    folder = Path(folder)
    stored: Any = None
    summary = on_root(comm, lambda: files.read_summary(folder))
    with collective_errors(comm):
        if comm.rank == 0:
            stored = files.read_arrays(folder)
    space = fem.functionspace(distribute_mesh(stored and stored.mesh, comm), ("Lagrange", 1))
    names, data, fit, surfaces = comm.bcast(stored and (list(stored.fields), stored.data, stored.fit, stored.surfaces))
    fields = {}
    for name in ("conductivity", "standard_deviation", "surroundings", "susceptivity"):
        if name in names:
            fields[name] = scatter_nodal(space, stored and stored.fields[name])
            fields[name].name = name
    deviation, electrodes = fields.get("standard_deviation"), stored and stored.electrodes
    around, imaginary = fields.get("surroundings"), fields.get("susceptivity")
    named: dict[str, Any] = {"susceptivity": imaginary, "_alternatives": stored.alternatives if stored else ()}
    return Result(fields["conductivity"], summary, data, fit, deviation, electrodes, surfaces, around, **named)
