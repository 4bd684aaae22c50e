# Adam fits every layer to Newton's target prices. For the plain policy gradient, see gradient.yaml.
defaults: [natural, _self_]
natural: false
