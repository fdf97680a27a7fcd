defaults:
  - problem: scalar_nonlinear
  - basis: chebyshev # the solver chooses the degrees, unless you set an option of the basis
  - _self_

method: guarded # or plain, or two_phase
iterations: null # the most candidates to try; null is the solver's default
gap: true # compare with the ground truth, where there is one
paths: 32 # closed-loop paths to draw
