name: max_call

# Broadie and Glasserman's call on the best of several independent assets, here exercised only at
# the end. The states are the logarithms of the prices over the spot.
dim: 10
horizon: 3.0
steps: 9
spot: 100.0
strike: 100.0
interest: 0.05
dividend: 0.1
volatility: 0.2
