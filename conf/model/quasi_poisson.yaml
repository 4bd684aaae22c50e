# Amounts that can be 0, such as goods sold by weight.
defaults: [auto, _self_]
family:
  _target_: torchpricing.models.QuasiPoisson
