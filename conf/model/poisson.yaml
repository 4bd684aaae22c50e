# Counts.
defaults: [auto, _self_]
family:
  _target_: torchpricing.models.Poisson
