_target_: torchpricing.exploration.Informed
