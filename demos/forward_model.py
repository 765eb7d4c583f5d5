r"""# The forward model

With contact impedances $\zeta_k$, the potential $u$ and the electrode voltages $U_k$ satisfy

$$ \nabla\cdot(\sigma\nabla u) = 0, \qquad u + \zeta_k\sigma\,\partial_n u = U_k \text{ on } e_k, \qquad
\int_{e_k}\sigma\,\partial_n u = I_k, $$

and no current crosses the rest of the boundary. We solve for the voltages of a disc, and check their Jacobian.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import cem_fenicsx as cem

body = cem.disc(0.12, electrodes=16, electrode_width=0.025, depth=0.07)
protocol = cem.named_protocol("adjacent", 16, amplitude=1e-3)
model = cem.ForwardModel(body, protocol, contact_impedance=1e-3)

conductivity = fem.Function(model.conductivity_space)
conductivity.interpolate(lambda x: 0.02 + 0.1 * x[0])
voltages = model.solve(conductivity)
jacobian = model.jacobian(conductivity)
orders = cem.taylor_test(model, conductivity)
cem.plot(model.potential(conductivity, 0), "forward_model.png", label="Potential (V)", background=0, body=body)

if MPI.COMM_WORLD.rank == 0:
    print(f"Voltage at the first pair: {voltages[0, 0]:.4f} V, with a Jacobian of size {jacobian.size}")
    print(f"Reciprocity error: {np.abs(voltages - voltages.T).max():.1e} V")
    print(f"Taylor order: {orders[-1]:.2f}")
