# The distance to end halves every so many trials.
_target_: torchpricing.schedules.Exponential
start: 1.0
end: 0.2
trials: 5000
