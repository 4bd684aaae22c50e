# What riders will pay grows with the distance, and nobody gives a reference price.
defaults:
  - renewals
  - _self_

known_as: feature
typical_scale: 14.0
scale_spread: 0.7
cost_share: 0.55
level: 0.3
sensitivity: 4.0
delay: 0
