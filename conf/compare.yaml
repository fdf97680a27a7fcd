defaults:
  - sweep
  - problem: scalar_nonlinear
  - basis: chebyshev
  - _self_

bases: null # several kinds in place of `basis`, as in [chebyshev, {name: radial, width: 3}]
degrees: null # null is basis.degree if you set it, else 2 for linear-quadratic problems, else 4
samples: [256, 1024]
steps: null # coarser time grids that divide the problem's own, as in [10, 20, 40]
measure: null # what ranks follow: rae, centred_rae, gradient_rae or start_error; null is rae
policy: null # a saved policy, FILE.py:NAME, or `solve`. Its rollouts then take the place of a ground truth.
rollouts: null # with a policy, the rollouts from each state of the reference; null is 16
resume: false # go on from the finished pieces of a killed run
