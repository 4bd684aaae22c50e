# About one customer in a hundred buys at the best price.
defaults:
  - buy_or_not
  - _self_

level: -5.2
sensitivity: 0.15
level_spread: 0.7
