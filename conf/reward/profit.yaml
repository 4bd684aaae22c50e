_target_: torchpricing.rewards.Profit
