# A choice among products.
defaults: [auto, _self_]
family:
  _target_: torchpricing.models.Multinomial
  outside_option: auto  # whether a customer may buy nothing; auto follows the log, and is otherwise true
