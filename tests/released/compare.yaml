problem:
  name: scalar_nonlinear
  steps: 20
  horizon: 1.0
degrees: [2, 3]
samples: [64]
trials: 3
region_paths: 500
seed: 7
