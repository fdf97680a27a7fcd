# The problems of this suite that each built-in estimator saw while it was being developed.
# An estimator that is not listed is a formula with no constant to tune.
network:
  problems: &all
    [scalar, scalar_coarse, volatility, obstacle, obstacle_few, metastable, symmetric, shallow,
     hjb_coarse, hjb_100, merton, coupled, funnel]
  note: Its design and its constants were chosen on the contests of edition 2.
additive_model:
  problems: *all
  note: >-
    Its design and its constants were chosen on the contests of edition 2. It was also tuned on
    rotated wells.
taylor_lambda:
  problems:
    [scalar, scalar_coarse, obstacle, obstacle_few, metastable, symmetric, shallow, hjb_coarse,
     hjb_100]
  note: >-
    Its λ = 0.7 was set just before edition 1 and has not changed. We have no record of how it was
    chosen, so it may have been tuned on that edition's problems.
