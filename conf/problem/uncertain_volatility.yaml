name: uncertain_volatility

# In the manner of Guyon and Henry-Labordère, whose constants we have at second hand. The state is
# the logarithm of the price over the spot. The cost is minus the payoff of a call spread.
horizon: 1.0
spot: 100.0
strikes: [90.0, 110.0]
volatilities: [0.1, 0.2] # the bounds of the control

# Our choices: the number of steps, and the ends of the grid solver's box.
steps: 32
domain: [-1.2, 1.2]
