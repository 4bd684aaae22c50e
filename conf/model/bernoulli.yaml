# Buy or not.
defaults: [auto, _self_]
family:
  _target_: torchpricing.models.Bernoulli
