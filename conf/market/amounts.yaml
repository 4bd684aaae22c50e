# Each customer buys a positive amount, such as litres of fuel: Gamma, with a log link.
defaults:
  - buy_or_not
  - _self_

family: gamma
price_range: [0.8, 4.0]
cost: 0.9
reference_price: 1.7
level: 3.0
sensitivity: 1.2
level_spread: 0.4
dispersion: 0.4
