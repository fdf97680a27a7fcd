problem: {name: hjb_log, dim: 1, steps: 3}
estimators: [taylor_noiseless, control_variate]
drifts: [optimal]
samples: [60]
trials: 2
policy: solve
rollouts: 4
region_paths: 30
