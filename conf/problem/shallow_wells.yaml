name: shallow_wells

# Richter, Sallandt and Nüsken, with the constants of github.com/lorenzrichter/PDE-backward-solver.
dim: 50
x0: -1.0 # of every state
horizon: 0.5
steps: 50
depth: 0.1 # k in U = Σ k(x² - 1)²
weight: 0.05 # ν in g = Σ ν(x - 1)²

# Our choice: the ends of the ground truth's grid, along every axis.
domain: [-5.0, 5.0]

# The seed of a random rotation of states and controls, or null for none. x0 and domain are those
# of the wells' own axes.
rotation: null
