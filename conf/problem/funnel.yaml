name: funnel

# Zhang and Chen, with the constants of github.com/qsh-zh/pis.
dim: 10
horizon: 5.0
steps: 100
sigma: 0.4472135954999579 # √0.2, so that X_T is standard normal without control. f = sigma·u.
