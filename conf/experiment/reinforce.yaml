# @package _global_
# REINFORCE with a baseline: no demand model, and every price is drawn around the policy's.
defaults:
  - override /policy: null
  - override /learner: null
  - override /exploration: normal
  - override /schedule: constant
  - override /lr_schedule: inverse_root

estimator:
  _target_: torchpricing.baselines.NoDemand
  family: ${model.family}
policy:
  _target_: torchpricing.baselines.Reinforce
learner:
  _target_: torchpricing.baselines.ModelFreeLearner
  least_block: 10
  first_block: 50
schedule:
  value: 1.0
lr_schedule:  # Adam's step, in quarters of the price range
  scale: 0.5
