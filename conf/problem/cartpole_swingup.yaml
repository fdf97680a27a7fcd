name: cartpole_swingup

# Exarchos and others, with the constants of github.com/iexarchos/NOVAS, in SI units. The state is
# (position, angle from hanging, speed, rate).
x0: [0.0, 0.0, 0.0, 0.0]
horizon: 1.5
steps: 75
sigma: [0.0, 0.0, 1.0, 1.0] # the diagonal
cart_mass: 1.0
pole_mass: 0.01
pole_length: 0.5
gravity: 9.81
state_weights: [0.0, 9.0, 1.0, 0.5] # g = Σ weight·(distance from upright)²/2
control_weight: 0.05 # ℓ = g + control_weight·u²
