# The same ε for ever.
_target_: torchpricing.schedules.Constant
value: 0.05
