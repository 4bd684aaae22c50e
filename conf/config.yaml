defaults:
  - market: buy_or_not
  - data: default
  - model: auto
  - estimator: null
  - policy: mlp
  - optimizer: null
  - ascent: natural
  - learner: policy_gradient
  - reward: profit
  - exploration: informed
  - schedule: inverse_root
  - lr_schedule: constant
  - guardrails: default
  - ledger: default
  - _self_
  - experiment: null
  - override hydra/help: torchpricing
  - override hydra/hydra_logging: stderr
  - override hydra/job_logging: stderr

seed: 0
device: cpu
horizon: 20000  # customers in a simulated run
batch_size: 10  # customers a call
resume: null  # the folder of a simulated run to carry on
save_every: 10  # seconds between a simulated run's saves
threads: 1  # for each run; the tensors are small, and a fixed count makes results repeatable

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S_%f}  # with microseconds, as runs may start together
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S_%f}
    subdir: ${hydra.job.num}_${folder_name:${hydra.overrides.task}}
  job:
    name: torchpricing
