defaults:
  - sweep
  - problem: scalar_nonlinear
  - basis: chebyshev
  - _self_

bases: null # several kinds in place of `basis`, as in [chebyshev, {name: radial, width: 3}]
degrees: null # null is basis.degree if you set it, else 2 for linear-quadratic problems, else 4
samples: [256, 1024]
resume: false # go on from the finished pieces of a killed run
