"""Which bases of a sweep can share one factorisation."""

from collections.abc import Sequence

import numpy as np

from fkrepro.core.fitting.space import Space
from fkrepro.runtime import seeds


def families(spaces: Sequence[Space]) -> list[list[int]]:
    """Positions in groups. In each, every basis is the start of the largest one."""
    groups: list[list[int]] = []
    for k in sorted(range(len(spaces)), key=lambda k: -spaces[k].size):
        home = next((group for group in groups if _starts(spaces[group[-1]], spaces[k])), None)
        if home is None:
            groups.append([k])
        else:
            home.append(k)
    return [sorted(group) for group in groups]


def _starts(larger: Space, smaller: Space) -> bool:
    """``nested`` speaks of the degree alone, and two bases may differ in other options too."""
    if type(larger.basis) is not type(smaller.basis) or larger.size == smaller.size:
        return False
    if any(s.has_terminal_cost or not getattr(s.basis, "nested", False) for s in (larger, smaller)):
        return False
    if not np.array_equal(
        larger.penalty_matrix[: smaller.size, : smaller.size], smaller.penalty_matrix
    ):
        return False
    z = seeds.generator(0, "nested").uniform(-1, 1, (8, larger.dim))
    return np.allclose(larger.tabulate(z)[: smaller.size], smaller.tabulate(z), 1e-10, 1e-12)
