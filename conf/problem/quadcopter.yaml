name: quadcopter

# Li, Verma and Ruthotto, with the constants of github.com/EmoryMLIP/NeuralSOC. The state is the
# position, the yaw, pitch and roll, and the six rates. The controls are the thrust and the three
# angular accelerations.
start: [-1.5, -1.5, -1.5]
target: [2.0, 2.0, 2.0]
horizon: 1.0
steps: 100
sigma: 0.2 # on every state
gravity: 9.81
time_cost: 2.0 # ℓ = time_cost + ‖u‖²
terminal_weight: 2500.0
