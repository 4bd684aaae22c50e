# What people will pay rises by two thirds, over 20,000 customers.
defaults:
  - buy_or_not
  - _self_

change_length: 20000
sensitivity_factor: 0.6
