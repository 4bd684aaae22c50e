# Positive amounts.
defaults: [auto, _self_]
family:
  _target_: torchpricing.models.Gamma
