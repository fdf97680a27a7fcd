"""Finds PyTorch's parameters and optimisers in a user's object, without importing PyTorch."""

import sys
from collections.abc import Sequence

from fkrepro.runtime.global_generators import TorchObject
from fkrepro.runtime.parts import parts_of


def untrainable_parameters(holder: object) -> list[TorchObject]:
    """Return the parameters of the modules within ``holder`` that no optimiser can train.

    PyTorch trains only the leaves of its graph. The parameters of a copied TorchScript module are
    no leaves, since they count as computed from those of the original.
    """
    modules = _instances_in(holder, "torch.nn", "Module")
    parameters = (parameter for module in modules for parameter in module.parameters())
    return [parameter for parameter in parameters if not parameter.is_leaf]


def has_optimiser_for(holder: object, parameters: Sequence[TorchObject]) -> bool:
    """Return whether an optimiser within ``holder`` was meant to train one of ``parameters``.

    A copied optimiser holds other tensors than a copied TorchScript module, so we compare values.
    """
    optimisers = _instances_in(holder, "torch.optim", "Optimizer")
    groups = [group for optimiser in optimisers for group in optimiser.param_groups]
    trained = [tensor for group in groups for tensor in group["params"]]
    return any(tensor.equal(parameter) for tensor in trained for parameter in parameters)


def _instances_in(holder: object, module: str, name: str) -> list[TorchObject]:
    """Return the parts of ``holder`` that are instances of the class ``module.name``."""
    imported = sys.modules.get(module)
    if imported is None:
        return []
    values = (part.value for part in parts_of(holder))
    return [value for value in values if isinstance(value, getattr(imported, name))]
