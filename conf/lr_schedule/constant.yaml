# The same η for ever. For a network, 1 is a full Newton step in the price.
_target_: torchpricing.schedules.Constant
value: 1.0
