# From start to end in a straight line.
_target_: torchpricing.schedules.Linear
start: 1.0
end: 0.02
trials: 2000
