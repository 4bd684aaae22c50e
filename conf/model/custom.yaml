# Your own family: model=custom model.family._target_=my_module.MyFamily
defaults: [auto, _self_]
family:
  _target_: ???
