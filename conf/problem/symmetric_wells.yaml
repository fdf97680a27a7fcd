name: symmetric_wells

# Domingo-Enrich and others, with the constants of github.com/facebookresearch/SOC-matching.
dim: 10
x0: 0.0 # of every state
horizon: 1.0
steps: 200
deep_states: 3 # the first states have deep_depth and deep_weight, and the rest depth and weight
deep_depth: 5.0
deep_weight: 3.0
depth: 1.0 # k in U = Σ k(x² - 1)²
weight: 1.0 # ν in g = Σ ν(x² - 1)²

# Our choice: the ends of the ground truth's grid, along every axis.
domain: [-4.0, 4.0]

# The seed of a random rotation of states and controls, or null for none. x0 and domain are those
# of the wells' own axes.
rotation: null
