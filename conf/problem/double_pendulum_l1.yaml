name: double_pendulum_l1

# The constants of github.com/kphawkins/fbsde_traj_opt, in SI units. The state is the first rod's
# angle from upright, the second rod's angle from the first, and their rates.
x0: [3.141592653589793, 0.0, 0.0, 0.0]
horizon: 2.5
steps: 100
substeps: 4
sigma: [0.03, 0.03, 0.18, 0.18] # the diagonal
terminal_weights: [10.0, 10.0, 1.0, 1.0]
control_limit: 1.0
mass: 1.0 # of each rod
length: 0.5
gravity: 9.81
friction: 0.05
torque: 5.0
