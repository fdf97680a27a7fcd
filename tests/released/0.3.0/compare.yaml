problem: {name: shallow_wells, dim: 2, steps: 4, x0_spread: 0.2}
estimators: [taylor_reestimate, implicit, {name: z_regression, label: mine}]
bases: [chebyshev, {name: additive, splines: true, degree: 5, penalty: 1.0e-5}]
degrees: [3]
drifts: [optimal, kick_0.2]
samples: [100]
trials: 2
region_paths: 100
