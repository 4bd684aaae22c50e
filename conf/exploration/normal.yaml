_target_: torchpricing.baselines.Normal
width: 0.12  # the first deviation around φ(x), as a share of the range
power: 0.35  # it falls as (1 + t/100)^-power
