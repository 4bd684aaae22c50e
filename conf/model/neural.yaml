# Demand from a neural network. The family follows the market or the log, or model.family=poisson names it.
defaults: [auto, _self_]
feature_map:
  _target_: torchpricing.models.NeuralMap
  interactions: ${model.interactions}
  log_price: ${model.log_price}
  width: 16
  decay: 1.0
  iterations: 60
