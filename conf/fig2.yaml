defaults:
  - sweep
  - problem: scalar_nonlinear
  - basis: chebyshev
  - _self_

basis_sizes: [3, 4, 5, 6, 7, 8, 9, 10]
samples: [16, 32, 64, 128, 256, 512, 1024, 2048, 4096]
resume: false # go on from the finished pieces of a killed run
