problem: {name: mass_chain, masses: 1, steps: 32}
estimators: [taylor_noiseless, weighted_control_variate, best_fit, {name: network, targets: em_noisy}]
drifts: [optimal, kick_0.2]
steps: [2, 4, 8]
samples: [40, 80]
measure: gradient_rae
trials: 3
region_paths: 50
