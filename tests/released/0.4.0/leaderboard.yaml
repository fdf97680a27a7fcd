problems: [shallow, {name: cartpole_lqr, steps: 2, horizon: 0.04}]
estimators: [{name: network, targets: taylor_noiseless}]
suite:
  shallow: {problem: {dim: 2, steps: 3}, samples: [60], gap_trials: 1}
trends:
  - {problem: shallow, vary: steps, values: [2, 4], samples: 40}
trials: 2
region_paths: 50
rollouts: 8
