# After 10,000 customers, what people will pay falls by a third.
defaults:
  - buy_or_not
  - _self_

change_start: 10000
sensitivity_factor: 1.5
