# Explore first, then commit.
_target_: torchpricing.schedules.Step
start: 1.0
end: 0.0
trials: 500
