# Counts of two products, each of which sells more when the other is dear.
defaults:
  - choice
  - _self_

family: poisson
price_range: [[2.0, 8.0], [5.0, 14.0]]
cost: [1.0, 3.0]
level: 0.3
fall: 2.4
cross_effect: 0.1
level_spread: 0.2
