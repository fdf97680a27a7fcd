problem: {name: shallow_wells, dim: 2, steps: 10}
estimators: [taylor_reestimate, exact_expectation, {name: taylor_lambda, lam: 0.3, label: mine}]
bases: [chebyshev, {name: additive, splines: true, degree: 5}]
degrees: [3]
samples: [100]
trials: 2
region: box
region_paths: 300
