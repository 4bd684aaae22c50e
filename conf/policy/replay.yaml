# @package _global_
# The paper's exact update for any features: each customer is taken through all past steps.
defaults:
  - override /estimator: paper

policy:
  _target_: torchpricing.paper.Replay
  initial: null  # φ₀; null is the middle of the range
  smoothness: null  # L_a; η is the learning rate over it. null derives it from the model
