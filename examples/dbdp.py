"""The deep backward dynamic programming of Huré, Pham and Warin (2020), in PyTorch.

This is their scheme DBDP1. From U_N = g, each step trains two networks U and Z to minimise

    E |Uᵢ₊₁(Xᵢ₊₁) + L - U(Xᵢ) - √Δt·Z(Xᵢ)ᵀ(W - D)|²,

the residual of one Euler step of the BSDE. D corrects for paths that do not follow the policy.
They draw new paths for each batch. Here the batches come from the paths that all estimators get.

Run it as ``fkrepro compare "plugins=[examples/dbdp.py]" "estimators=[dbdp,exact_expectation]"``.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

import fkrepro as fk

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Networks:
    """The networks U and Z of one step, which take standardised states and give scaled values."""

    u_network: torch.nn.Module
    z_network: torch.nn.Module
    x_mean: Array
    x_scale: Array
    y_mean: float
    y_scale: float

    def inputs(self, x: Array) -> torch.Tensor:
        """Return the states ``x`` as the networks take them."""
        return tensor((x - self.x_mean) / self.x_scale)

    def __call__(self, x: Array) -> ArrayLike:
        """Return U(x), the value."""
        output: Array = self.u_network(self.inputs(x)).detach().double().numpy()
        return self.y_mean + self.y_scale * output[:, 0]

    def z(self, x: Array) -> ArrayLike:
        """Return Z(x), which estimates σᵀ∇V."""
        output: Array = self.z_network(self.inputs(x)).detach().double().numpy()
        return self.y_scale * output


@dataclass
class DBDP:
    """Deep backward dynamic programming, with ``iterations`` of Adam at each step."""

    width: int = 64
    iterations: int = 200
    batch_size: int = 256
    learning_rate: float = 0.003
    weight_decay: float = 0.1

    label = "DBDP"
    check_tolerance = 0.1  # training amplifies the round-off of single precision

    def fit_terminal(self, step: fk.Step) -> Callable[[Array], ArrayLike]:
        """Return g itself, and draw the networks from which step N - 1 starts."""
        n = step.problem.state_dim
        self.u_network = perceptron([n, self.width, self.width, 1], step.rng)
        self.z_network = perceptron([n, self.width, self.width, n], step.rng)
        g: Callable[[Array], ArrayLike] = step.problem.terminal_cost
        return g

    def fit(self, step: fk.Step) -> Networks:
        """Train the later step's networks on this step's residual, and return a copy of them."""
        y = step.y_next + step.cost
        networks = Networks(
            u_network=self.u_network,
            z_network=self.z_network,
            x_mean=step.x.mean(axis=0),
            x_scale=np.where(np.ptp(step.x, axis=0) > 0, step.x.std(axis=0), 1.0),
            y_mean=y.mean(),
            y_scale=y.std() or 1.0,
        )
        x = networks.inputs(step.x)
        targets = tensor((y - networks.y_mean) / networks.y_scale)
        increments = tensor(np.sqrt(step.dt) * (step.noise - step.correction))

        # Step N - 1 has no trained networks to start from, and so needs longer.
        iterations = self.iterations * (4 if step.index == step.problem.steps - 1 else 1)
        weights = [*self.u_network.parameters(), *self.z_network.parameters()]
        adam = torch.optim.AdamW(
            weights, self.learning_rate, weight_decay=self.weight_decay, fused=True
        )
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, iterations)
        for batch in torch.tensor(step.rng.integers(len(x), size=(iterations, self.batch_size))):
            martingale = (self.z_network(x[batch]) * increments[batch]).sum(dim=1)
            residual = targets[batch] - self.u_network(x[batch])[:, 0] - martingale
            adam.zero_grad()
            residual.square().mean().backward()
            adam.step()
            schedule.step()
        return deepcopy(networks)


def perceptron(widths: list[int], rng: np.random.Generator) -> torch.nn.Module:
    """Return a network with layers of these ``widths``, SiLU between them, and random weights."""
    layers = []
    for inputs, outputs in pairwise(widths):
        linear = torch.nn.Linear(inputs, outputs)
        linear.weight.data = tensor(rng.normal(scale=inputs**-0.5, size=(outputs, inputs)))
        linear.bias.data = tensor(rng.normal(scale=0.5, size=outputs))
        layers += [linear, torch.nn.SiLU()]
    return torch.nn.Sequential(*layers[:-1])


def tensor(array: Array) -> torch.Tensor:
    """Return a copy of ``array`` in single precision."""
    return torch.tensor(array, dtype=torch.float32)


@fk.hookimpl
def fkrepro_estimators() -> dict[str, type[DBDP]]:
    """Offer the estimator ``dbdp`` by name."""
    return {"dbdp": DBDP}
