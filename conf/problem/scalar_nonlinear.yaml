name: scalar_nonlinear

# From the paper.
x0: 7.0
horizon: 10.0
steps: 200
sigma: 0.8

# Our choices; docs/paper.md gives the reasons.
control_limit: 100.0
suboptimal_rate: -0.2 # K = rate·X·Δt
domain: [-10.0, 20.0]
