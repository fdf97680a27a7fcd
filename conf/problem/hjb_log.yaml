name: hjb_log

# Han, Jentzen and E, with the constants of github.com/frankhan91/DeepBSDE.
dim: 100
horizon: 1.0
steps: 20
