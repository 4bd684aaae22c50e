# From start to end along half a cosine.
_target_: torchpricing.schedules.Cosine
start: 1.0
end: 0.02
trials: 2000
