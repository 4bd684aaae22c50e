# Demand is a straight line in the price, with Gaussian noise.
defaults:
  - buy_or_not
  - _self_

family: gaussian
price_range: [35.0, 110.0]
cost: 12.0
reference_price: 60.0
level: 30.0
sensitivity: 0.65
level_spread: 6.0
sensitivity_spread: 0.5
dispersion: 64.0
