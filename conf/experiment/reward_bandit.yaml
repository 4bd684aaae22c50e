# @package _global_
# An ε-greedy contextual bandit that regresses the reward on features and price, with no demand model.
defaults:
  - override /policy: null
  - override /learner: null
  - override /exploration: uniform
  - override /schedule: inverse_root

estimator:
  _target_: torchpricing.baselines.NoDemand
  family: ${model.family}
policy:
  _target_: torchpricing.baselines.RewardBandit
  degree: 3
  ridge: 1.0
learner:
  _target_: torchpricing.baselines.ModelFreeLearner
  least_block: 10
  first_block: 50
schedule:
  scale: 0.6
