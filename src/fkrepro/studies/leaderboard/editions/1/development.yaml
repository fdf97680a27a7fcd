# The problems of this suite that each built-in estimator saw while it was being developed.
# An estimator of the edition that is not listed is a formula with no constant to tune.
taylor_lambda:
  problems:
    [scalar_nonlinear, obstacle, cartpole_lqr, metastable_wells, symmetric_wells, mass_chain,
     shallow_wells, hjb_log]
  note: >-
    Its λ = 0.7 was set just before this edition. We have no record of how it was chosen, so it may
    have been tuned on these problems.
