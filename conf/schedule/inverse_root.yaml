# ε = scale / √t
_target_: torchpricing.schedules.Power
scale: 10.0
power: 0.5
floor: 0.0
ceiling: 1.0
