_target_: torchpricing.policies.Residual
width: 32
depth: 2
