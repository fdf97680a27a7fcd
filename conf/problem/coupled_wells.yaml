name: coupled_wells

# Richter, Sallandt and Nüsken, with the constants of github.com/lorenzrichter/PDE-backward-solver.
x0: -1.0 # of every state
horizon: 0.3
steps: 30
coupling: 0.1 # C = I + coupling·RandomState(coupling_seed).randn(20, 20)
coupling_seed: 42
weight: 0.5 # ν in g = Σ ν(x - 1)²
