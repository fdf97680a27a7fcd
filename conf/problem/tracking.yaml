name: tracking

# Our own problem, made so that its value has a closed form and is no sum in any axes.
followers: 6 # the first states, each of which has a control and a target
factors: 4 # the other states, which are Brownian motions that move the targets
horizon: 1.0
steps: 20
weight: 1.0 # ν in g = ν/2·Σ (y - m(z))²
amplitude: 2.0 # a in each target m(z) = a·sin(ω·d·z)
frequency: 1.0 # ω
direction_seed: 0 # fixes each target's random unit vector d
