# Dear risks accept dear prices, and only the cost tells which they are.
defaults:
  - renewals
  - _self_

known_as: cost
scale_spread: 0.45
cost_share: 0.8
level: -0.3
sensitivity: 6.0
delay: 0
