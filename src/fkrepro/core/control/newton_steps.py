"""The control that minimises L + φ(x + F), where F is affine in u and φ is a smooth function.

The Taylor Q-function policy and the solver's greedy policy are both of this form.
"""

from collections.abc import Callable

import numpy as np

from fkrepro.core.control.probes import Probes
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.minimisers.newton import Composite, pulled_back
from fkrepro.numerics.minimisers.quadratic import times


def newton_steps(
    probes: Probes,
    i: int,
    x: Array,
    phi: Callable[[Array], tuple[Array, Array]],
    curvature: Array,
    *,
    steps: int,
    frame: tuple[Array, Array] | None = None,
    slope: Array | None = None,
    learn_curvature: bool = False,
) -> Array:
    """A local minimum for each of the states ``x (count, n)``, as ``(count, m)``.

    Args:
        probes: Of the problem.
        i: The step.
        x: The states.
        phi: Its value ``(count,)`` and gradient ``(n, count)`` at points z ``(n, count)``.
        curvature: A positive semidefinite guess at its Hessian.
        steps: The most steps to take.
        frame: ``(center, matrix)``, if z is matrix·(x + F - center) and not x + F itself.
        slope: With ``curvature`` it makes a quadratic near φ, at whose best control we start.
            Without it we start from the control at rest.
        learn_curvature: Whether each sample learns a Hessian of its own, which suits few controls.
    """
    offset, effect = probes.linearise(probes.problem.displacement, i, x)
    drifted = x.T + offset
    if frame is not None:
        center, matrix = frame
        drifted = matrix @ (drifted - center[:, None])
        effect = (matrix @ effect.reshape(len(effect), -1)).reshape(effect.shape)
    across, hessian = effect.swapaxes(0, 1), pulled_back(curvature, effect)

    def of_control(u: Array) -> tuple[Array, Array]:
        value, gradient = phi(drifted + times(effect, u))
        return value, times(across, gradient)

    low, high = (bound[:, None] for bound in probes.problem.control_bounds)
    q = Composite(probes.cost(i, x), of_control, low, high)
    if slope is None:
        start = np.repeat(probes.rest[:, None], len(x), axis=1)
    else:
        at_zero = times(across, slope[:, None] + curvature @ drifted)
        start = q.model_minimum(np.zeros_like(at_zero), at_zero, hessian)
    return (q.quasi_newton if learn_curvature else q.scaled_newton)(start, hessian, steps).T
