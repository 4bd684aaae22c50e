# Log-normal, strongly correlated features, in units from 1 to 1,000.
defaults:
  - buy_or_not
  - _self_

n_features: 8
correlation: 0.8
skew: 1.0
level_spread: 0.8
