defaults:
  - fig1@fig1
  - claims
  - _self_

table1:
  # Named, so that the plugins that happen to be installed do not change the results.
  estimators: [taylor_noiseless, taylor_reestimate, em_noiseless, em_noisy]

policy_study:
  problems: [scalar_nonlinear, pendulum_l1]
  methods: [guarded, plain, two_phase]
  degrees: [2, 4] # plain runs once with a Chebyshev basis of each
  iterations: 12
