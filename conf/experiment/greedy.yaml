# @package _global_
# ε-greedy: the default model and exploration, with an exact search in place of the policy gradient.
defaults:
  - override /policy: greedy
