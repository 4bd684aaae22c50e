# Each day's 250 customers share a hidden shock. Demand has no trend and no jump.
defaults:
  - buy_or_not
  - _self_

mood: 0.35
