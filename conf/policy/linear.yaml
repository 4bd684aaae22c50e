_target_: torchpricing.policies.Linear
