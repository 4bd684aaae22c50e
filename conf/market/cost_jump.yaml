# The cost is constant for 10,000 customers, and then more than doubles.
defaults:
  - buy_or_not
  - _self_

change_start: 10000
cost_factor: 2.2
