problems:
  - {name: hjb_log, dim: 2, steps: 3}
  - {name: cartpole_lqr, steps: 3, horizon: 0.06}
estimators: [{name: taylor_lambda, lam: 0.3}]
trials: 2
region_paths: 50
rollouts: 8
