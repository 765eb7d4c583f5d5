r"""# Learning

We make pairs of pixels $x = \log(\sigma/\sigma_0)$ and data $y = F(\sigma) / F(\sigma_0) - 1$, and train a network
$N$ to minimise $\|N(y) - x\|^2$. The forward model $F$ then becomes a layer of PyTorch, whose backward pass is
$J^T w$, and moves the network's image towards the measured data.

It needs PyTorch, such as conda-forge's `pytorch-cpu`, and runs on one process.
"""

import numpy as np
import torch

import cem_fenicsx as cem

tank, protocol = {"radius": 0.1, "electrode_width": 0.02}, cem.named_protocol("adjacent", 16)
model = cem.ForwardModel(cem.disc(**tank, mesh_size=0.01, edge_size=0.005, conductivity_size=0), protocol, degree=1)
grid, random = cem.Grid(model, 32), np.random.default_rng(0)


def rod(points, centre, radius, value):
    return np.where(np.linalg.norm(points - centre, axis=-1) < radius, value, 1.0)


# The training set
rods = random.uniform([-0.06, -0.06, 0.015, -1.5], [0.06, 0.06, 0.04, 1.5], (1000, 4))
conductivities = np.array([rod(model.points, (x, y), radius, np.exp(log)) for x, y, radius, log in rods])
pixels = np.nan_to_num(grid.to_pixels(np.log(conductivities)))
changes = model.solve(conductivities) / model.solve(1.0) - 1 + random.normal(0, 0.003, (len(rods), *protocol.shape))


class Measure(torch.autograd.Function):
    @staticmethod
    def forward(context, conductivity):
        context.save_for_backward(conductivity)
        return torch.from_numpy(model.solve(conductivity.detach().numpy()))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context, weights):
        return torch.from_numpy(model.vjp(context.saved_tensors[0].detach().numpy(), weights.numpy()))


# The check of the layer
batch = torch.tensor(conductivities[:2], requires_grad=True)
print(f"Passes gradcheck: {torch.autograd.gradcheck(Measure.apply, batch, fast_mode=True)}")


def minimise(loss, parameters, steps, rate):
    optimiser = torch.optim.Adam(parameters, rate)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()


torch.manual_seed(0)
network = torch.nn.Sequential(torch.nn.Linear(256, 64), torch.nn.Tanh(), torch.nn.Linear(64, 32 * 32))
inputs, targets = (torch.tensor(array, dtype=torch.float32).flatten(1) for array in (changes, pixels))
minimise(lambda: (network(inputs) - targets).square().mean(), network.parameters(), 150, 0.01)

# A measurement from a finer model, and the network's image of it at the nodes
fine, truth = cem.ForwardModel(cem.disc(**tank), protocol), ((0.03, -0.02), 0.03, 0.4)
measured = torch.tensor(fine.solve(rod(fine.points, *truth)) / fine.solve(1.0) - 1)
first = grid.to_nodes(network(measured.float().flatten()).detach().reshape(32, 32).numpy())
image, water = torch.tensor(first, requires_grad=True), torch.tensor(model.solve(1.0))


def misfit():
    return (Measure.apply(image.exp()) / water - 1 - measured).norm() / measured.norm()


print(f"Misfit of the network: {misfit().item():.3f}")
minimise(misfit, [image], 40, 0.004)
print(f"Misfit after the layer: {misfit().item():.3f}")
print(f"Correlation with the truth: {np.corrcoef(image.detach(), np.log(rod(model.points, *truth)))[0, 1]:.2f}")
cem.plot(image.detach().exp().numpy(), "learning.png", model=model, background=1.0, label="Conductivity (S)")
