r"""# Breathing lungs

We simulate half a minute of breaths in a 3D chest whose left lung takes half as much air as its right one, and
image each frame $v$ from its relative change against a baseline $v_0$:

$$ \Delta\sigma/\sigma = C J^T (J C J^T + e^2)^{-1} (v / v_0 - 1). $$

The instrument's gains cancel, and the model's error $e$ weighs the prior $C$. Open `breathing/report.html` afterwards.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import cem_fenicsx as cem

setup = cem.read_setup("chest-16")
protocol = setup.protocol()

# The subject is an ellipse, unlike the built-in chest. Its left side is at +x.
angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
outline = np.column_stack([0.17 * np.sin(angles), 0.12 * np.cos(angles)])
body = cem.polygon(outline, electrode_width=0.02, electrode_height=0.02, height=0.25, mesh_size=0.025, edge_size=0.02)
subject = cem.ForwardModel(body, protocol)


def frame(air):
    def conductivity(x):
        right, left = (np.hypot((x[0] - centre) / 0.05, x[1] / 0.07) < 1 for centre in (-0.08, 0.08))
        return np.select([right, left], [0.12 * (1 - 0.2 * air), 0.12 * (1 - 0.1 * air)], 0.3)

    tissue = fem.Function(subject.conductivity_space)
    tissue.interpolate(conductivity)
    return subject.solve(tissue)


empty, full = frame(0), frame(1)
generator, time = np.random.default_rng(0), np.arange(600) / 20
frames = empty + np.sin(np.pi * time / 5)[:, None, None] ** 2 * (full - empty)
frames *= generator.uniform(0.5, 2, protocol.shape) * generator.normal(1, 1e-3, frames.shape)

model = cem.ForwardModel(setup.build_body(), protocol, setup.contact_impedance)
changes = cem.monitor(model, frames, frame_rate=20)
changes.save("breathing", overwrite=True)

if MPI.COMM_WORLD.rank == 0:
    print(f"Breaths a minute: {changes.breaths_per_minute:.1f}")
    print(f"Share of the left lung: {changes.summary['regions']['shares']['left']:.2f}")
