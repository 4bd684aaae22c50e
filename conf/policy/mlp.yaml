_target_: torchpricing.policies.MLP
width: 48
depth: 1
