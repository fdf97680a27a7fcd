defaults:
  - sweep
  - problem: cartpole_lqr
  - basis: chebyshev
  - _self_

samples: 1024
trials: 5
paths: 16 # drawn for each drift
