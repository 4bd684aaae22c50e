# @package _global_
# The plain policy gradient: backward() on the mean expected reward, and a step of the `optimizer`.
defaults:
  - override /optimizer: adam

ascent:
  _target_: torchpricing.policies.GradientAscent
  batch_size: 256  # past customers a step
  steps: 40  # steps of the optimiser a block
  other_costs: 0.25  # the share of a batch that gets a made-up cost
