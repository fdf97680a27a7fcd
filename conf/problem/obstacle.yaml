name: obstacle

# Li, Verma and Ruthotto, with the constants of github.com/EmoryMLIP/NeuralSOC.
x0: [-1.5, -1.5]
horizon: 1.0
steps: 40
sigma: [[0.2, -0.4], [-0.4, 0.2]]
obstacle_weight: 50.0 # ℓ = ‖u‖²/2 + obstacle_weight·(the density of N(0, obstacle_variance·I))
obstacle_variance: 0.4
target: [1.5, 1.5]
terminal_weight: 50.0

# Our choice: the low and high corners of the grid solver's box.
domain: [[-4.0, -4.0], [4.0, 4.0]]
