# No policy gradient: search the model for each customer's best price.
_target_: torchpricing.baselines.Greedy
