defaults:
  - problem: scalar_nonlinear
  - _self_

paths: 16 # drawn for each drift
redraw: false # draw from the data that `out` already holds
