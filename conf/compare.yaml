defaults:
  - sweep
  - problem: scalar_nonlinear
  - basis: chebyshev
  - _self_

bases: null # several kinds in place of `basis`, as in [chebyshev, {name: radial, width: 3}]
degrees: null # null is basis.degree if you set it, else 2 for linear-quadratic problems, else 4
samples: [256, 1024]
policy: null # a saved policy, or `solve` to find one. Its rollouts then take the place of a ground truth.
rollouts: null # with a policy, the rollouts from each state of the reference; null is 16
resume: false # go on from the finished pieces of a killed run
