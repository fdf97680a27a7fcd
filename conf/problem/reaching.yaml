name: reaching

# Todorov, with the constants of github.com/RothkopfLab/inverse-optimal-control, and with the
# state observed. That is the hand's position and speed, and the muscle's force and activation.
horizon: 0.29
steps: 29
distance: 0.1
time_constant: 0.04 # of both of the muscle's filters
noise: 0.05011872336272723 # 0.1·10^-0.3, as a share of the command
effort: 3.3333333333333335e-05 # ℓ = u²/30,000
terminal_weights: [1.0, 0.2, 0.02] # on the position's error, the speed and the force, before squaring
