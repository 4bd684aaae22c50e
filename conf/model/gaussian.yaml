# Real amounts.
defaults: [auto, _self_]
family:
  _target_: torchpricing.models.Gaussian
  noise: null  # the standard deviation of the response, if it is known
