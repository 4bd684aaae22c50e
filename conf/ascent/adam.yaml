# Adam for every layer.
defaults: [natural, _self_]
natural: false
