name: merton

# Pham, Warin and Germain, with the constants of github.com/MaxGermain/MultistepBSDE. The state is
# the wealth and then the factors, which start at their means. The controls are the amounts held.
wealth: 1.0
horizon: 1.0
steps: 120
risk_aversion: 0.5 # g = exp(-risk_aversion·wealth)
premiums: [1.5, 1.1, 2.0, 0.8, 0.5, 1.7, 0.9, 1.0, 0.9] # λ
means: [0.1, 0.2, 0.3, 0.4, 0.25, 0.15, 0.18, 0.08, 0.91] # θ
volatilities: [0.2, 0.15, 0.25, 0.31, 0.4, 0.35, 0.22, 0.4, 0.15] # ν
reversions: [1.0, 0.8, 1.1, 1.3, 0.95, 0.99, 1.02, 1.06, 1.6] # κ
