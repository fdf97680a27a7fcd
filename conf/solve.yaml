defaults:
  - problem: scalar_nonlinear
  - basis: unset # leaves the choice to the solver
  - _self_

method: guarded # or plain, or two_phase
iterations: null # the most candidates to try; null is the solver's default
estimator: null # for plain and two_phase: a name, or {name: NAME, OPTION: VALUE}; null is taylor_noiseless
initial: null # a saved policy to start from
rollouts: 20000 # fresh paths that measure the reported cost
progress: true # show progress in a terminal
gap: true # compare with the ground truth, where there is one
paths: 32 # closed-loop paths to draw
