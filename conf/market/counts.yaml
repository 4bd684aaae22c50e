# Each customer buys a Poisson number of units.
defaults:
  - buy_or_not
  - _self_

family: poisson
price_range: [1.0, 12.0]
cost: 1.5
reference_price: 4.0
level: 0.5
sensitivity: 0.4
level_spread: 0.4
