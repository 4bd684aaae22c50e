# ε = scale / t
_target_: torchpricing.schedules.Power
scale: 300.0
power: 1.0
floor: 0.0
ceiling: 1.0
