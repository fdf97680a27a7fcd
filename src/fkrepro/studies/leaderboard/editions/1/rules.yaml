# Edition 1, the leaderboard of release 0.2. It is frozen. The rules of edition 2 explain the keys.
edition: 1
estimators:
  [taylor_noiseless, taylor_reestimate, em_noiseless, em_noisy,
   exact_expectation, multi_step, control_variate, taylor_lambda]
trials: 3
margin: null # ranks are those of `compare`
region_paths: 500
rollouts: 32
reference: {paths: 250, rollouts: 16}

# Every problem of that release that has a ground truth and an off-policy drift.
# A basis follows from the problem's form alone, and never from a ranking: all quadratics for a
# linear-quadratic problem; else all quartics; else additive polynomials of degree 4, or less.
# Of these it is the first with at most 250 functions.
suite:
  scalar_nonlinear: {basis: {name: chebyshev, degree: 4}, samples: [125, 500, 2000]}
  obstacle: {basis: {name: chebyshev, degree: 4}, samples: [125, 500, 2000]}
  cartpole_lqr: {basis: {name: chebyshev, degree: 2}, samples: [125, 500, 2000]}
  metastable_wells: {basis: {name: additive, degree: 4}, samples: [125, 500, 2000]}
  symmetric_wells: {basis: {name: additive, degree: 4}, samples: [125, 500, 2000]}
  mass_chain: {basis: {name: chebyshev, degree: 2}, samples: [300, 500, 1000]}
  shallow_wells: {basis: {name: additive, degree: 4}, samples: [500, 1000, 2000]}
  hjb_log: {basis: {name: additive, degree: 2}, samples: [500, 1000, 2000]}

# The error against Δt and against the dimension, with the suite's basis. A trend is measured
# if its problem is in the run.
trends:
  - {problem: scalar_nonlinear, vary: steps, values: [25, 50, 100, 200, 400], samples: 1000}
  - {problem: shallow_wells, options: {dim: 10}, vary: steps, values: [6, 12, 25, 50, 100], samples: 1000}
  - {problem: shallow_wells, options: {steps: 20}, vary: dim, values: [1, 3, 10, 30, 100], samples: 1000}
