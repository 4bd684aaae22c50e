# Demand hardly answers the price, so profit is nearly flat over the range.
defaults:
  - buy_or_not
  - _self_

price_range: [30.0, 70.0]
cost: 2.0
reference_price: 45.0
level: -0.5
sensitivity: 0.035
level_spread: 0.4
sensitivity_spread: 0.3
