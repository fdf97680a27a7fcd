problem: {name: hjb_log, dim: 1, steps: 4}
estimators: [taylor_reestimate, em_noisy]
drifts: [optimal]
steps: [2, 4]
samples: [60]
measure: start_error
trials: 2
rollouts: 4
region_paths: 40
