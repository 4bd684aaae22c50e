_target_: torchpricing.rewards.Revenue
