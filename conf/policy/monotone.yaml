_target_: torchpricing.policies.Monotone
width: 48
depth: 1
cost: true  # the price never falls as the cost rises
increasing: []  # columns of x, from 0; guardrails.increasing also takes names
decreasing: []
