name: cartpole_lqr

# From the paper: the pole starts π/9 from upright.
x0: [0.0, 0.0, 0.3490658503988659, 0.0]

# Our choices, in SI units; docs/paper.md gives the reasons.
horizon: 4.0
steps: 200
cart_mass: 0.5
pole_mass: 0.2
pole_length: 0.3 # from the pivot to the centre of mass
pole_inertia: 0.006
cart_friction: 0.1
pivot_friction: 0.01
gravity: 9.8
state_weight: 1.0
control_weight: 1.0
terminal_weight: 10.0
k1: -20.0 # the suboptimal feedback is u = k1·angle + k2·rate
k2: -3.0
