"""The forward solver's two ways, and how close its inner loop comes to the machine's limits."""

import itertools
from unittest.mock import patch

import numpy as np
from dolfinx import fem

import cem_fenicsx as cem
from cem_fenicsx.forward import system
from cem_fenicsx.forward.blocks import BlockAlgebra, SparseRows
from cem_fenicsx.forward.matrix import Matrix
from speed.timing import best_of, paper_case, timed


def kernel(_):
    """The product of Case 6's matrix with all potentials, against a copy of a large array and against BLAS."""
    model = paper_case(6, "full")[1].model
    matrix, count, single = (
        Matrix(model._discretisation, np.dtype(float)),
        model.body.electrode_count,
        np.dtype(np.float32),
    )
    matrix.assemble(np.ones(matrix.size), np.ones(count))
    rows = SparseRows(matrix.starts[:-1], matrix.starts[1:], matrix.columns, matrix.values.astype(single))
    algebra, (x, out) = BlockAlgebra(model.comm, count, single), (matrix.halo.zeros(count, single) for _ in range(2))
    x += 1
    source, target = np.ones((2, 2**25))
    square = np.ones((1024, 1024), single)
    seconds = best_of(20, lambda _: algebra.apply(rows, x, out), "cpu")
    bandwidth = 2 * source.nbytes / best_of(5, lambda _: np.copyto(target, source), "cpu")
    peak = 2 * 1024**3 / best_of(10, lambda _: square @ square, "cpu")
    moved = (rows.values.nbytes + rows.columns.nbytes + matrix.starts.nbytes + x.nbytes + out.nbytes) / seconds
    work = 2 * len(rows.values) * count / seconds
    yield (
        f"One product with {count} potentials, {matrix.size:,} dofs",
        f"{1e3 * seconds:.1f} ms: {moved / 1e9:.1f} GB/s, {100 * moved / bandwidth:.0f} % of a copy's "
        f"{bandwidth / 1e9:.0f}; {work / 1e9:.0f} GFLOP/s, {100 * work / peak:.0f} % of BLAS's {peak / 1e9:.0f}",
        "",
    )


def _seconds_a_solve(body, inside, fewest):
    """The mean CPU time along a path on which each step goes 3/4 of the way to an object, and the model's dofs."""
    model = cem.ForwardModel(body, cem.named_protocol("adjacent", body.electrode_count), 1e-3)
    path = [fem.Function(model.conductivity_space, dtype=type(inside)) for _ in range(5)]
    for step, function in enumerate(path):
        value = inside + (1 - inside) / 4**step
        function.interpolate(lambda x, value=value: np.where(np.hypot(x[0] - 0.04, x[1]) < 0.03, value, 1.0))
    with patch.object(system, "FEWEST_ITERATIVE", dict.fromkeys((2, 3), fewest)):
        model.solve(path[0])
    seconds = timed(lambda: [model.solve(function) for function in path[1:]])[0]["cpu"] / 4
    return seconds, model.potential_space.dofmap.index_map.size_global


def crossover(_):
    """The sizes from which the iteration is chosen come from these figures."""
    shape = {"electrodes": 16, "electrode_width": 0.02, "conductivity_size": 0}
    discs = (cem.disc(0.1, **shape, mesh_size=size) for size in (0.006, 0.0016, 0.0008))
    cylinders = (
        cem.cylinder(0.1, 0.1, **shape, electrode_height=0.03, mesh_size=size, edge_size=size / 2)
        for size in (0.04, 0.022, 0.01)
    )
    for body in itertools.chain(discs, cylinders):
        runs = [_seconds_a_solve(body, inside, fewest) for inside in (0.1, 0.1 + 0.5j) for fewest in (np.inf, 0)]
        yield (
            f"A solve for a changed σ in {body.mesh.topology.dim}D, {runs[0][1]:,} dofs, 16 electrodes",
            "factorised {:.3f} s, iterated {:.3f} s; complex {:.3f} s and {:.3f} s".format(*(run[0] for run in runs)),
            "",
        )
