# Fifty features, of which four matter.
defaults:
  - buy_or_not
  - _self_

n_features: 50
n_relevant: 4
