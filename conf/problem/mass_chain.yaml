name: mass_chain

# Mei and Taghvaei, with the constants of github.com/YuhangMeiUW/LS-TR-BSDE. The state is the
# positions and then the speeds. They draw x₀ around (1, 0, …, 0), and we start there.
masses: 10
horizon: 4.0
steps: 200
