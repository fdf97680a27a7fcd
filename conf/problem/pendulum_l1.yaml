name: pendulum_l1

# The constants of github.com/kphawkins/fbsde_traj_opt. The state is (angle from upright, rate).
x0: [3.141592653589793, 0.0]
horizon: 4.0
steps: 64
substeps: 2
sigma: [0.04, 0.4] # the diagonal
terminal_weights: [10.0, 1.0]
control_limit: 1.0
gravity: 9.81
friction: 0.1
torque: 4.0

# Our choice: the low and high corners of the grid solver's box.
domain: [[-2.5, -9.5], [8.0, 9.5]]
