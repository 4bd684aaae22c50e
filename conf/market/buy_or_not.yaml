# Each customer buys one unit or none, by a logistic curve. torchpricing/markets/glm.py explains every key.
_target_: torchpricing.markets.GLMMarket
seed: ${seed}
family: bernoulli
price_range: [5.0, 40.0]
cost: 6.0

reference_price: 16.0
level: 0.0
sensitivity: 0.25
level_spread: 1.0
sensitivity_spread: 0.7

n_features: 5
n_relevant: null
correlation: 0.0
skew: 0.0

link: canonical
dispersion: 1.0
overdispersion: 0.0

change_start: 0
change_length: 0
cost_factor: 1.0
sensitivity_factor: 1.0

mood: 0.0
mood_length: 250
usual_price: null
delay: 0
