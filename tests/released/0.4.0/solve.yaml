problem: {name: cartpole_lqr, steps: 4, horizon: 0.08}
rollouts: 100
paths: 2
gap: false
