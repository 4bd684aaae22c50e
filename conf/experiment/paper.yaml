# @package _global_
# The paper's Algorithm 1. docs/paper.md explains each choice.
defaults:
  - override /market: paper
  - override /estimator: paper
  - override /policy: table
  - override /learner: every_trial
  - override /exploration: uniform
  - override /schedule: paper
  - override /lr_schedule: constant

horizon: 4000
batch_size: 1
