# @package _global_
# The paper's exact update, with one price a segment. Customers beyond the table are priced by replay.
defaults:
  - override /estimator: paper

policy:
  _target_: torchpricing.paper.TabularPolicy
  initial: null  # φ₀; null is the middle of the range
  smoothness: null  # L_a; η is the learning rate over it. null derives it from the model
  capacity: 256  # segments
