_target_: torchpricing.policies.Constant
