# Nothing is known of a customer: one price for everyone.
defaults:
  - buy_or_not
  - _self_

n_features: 0
