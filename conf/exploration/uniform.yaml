_target_: torchpricing.exploration.Uniform
