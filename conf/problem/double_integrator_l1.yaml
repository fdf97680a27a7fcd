name: double_integrator_l1

# The constants of github.com/kphawkins/fbsde_traj_opt. The state is (position, speed).
x0: [2.0, 1.0]
horizon: 4.0
steps: 64
sigma: [0.01, 0.1] # the diagonal
terminal_weights: [20.0, 10.0]
control_limit: 1.0

# Our choice: the low and high corners of the grid solver's box.
domain: [[-2.0, -3.0], [4.0, 2.5]]
