defaults:
  - market: buy_or_not
  - data: default
  - model: auto
  - policy: mlp
  - learner: policy_gradient
  - reward: profit
  - exploration: informed
  - schedule: inverse_root
  - lr_schedule: constant
  - _self_
  - experiment: null

seed: 0
device: cpu
horizon: 20000  # customers in a simulated run
batch_size: 10  # customers a call
