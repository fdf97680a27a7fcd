problem: {name: hjb_log, dim: 12, steps: 4}
estimators: [taylor_noiseless, multi_step, control_variate]
samples: [100]
trials: 2
region: paths
region_paths: 100
