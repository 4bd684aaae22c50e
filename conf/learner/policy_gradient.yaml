_target_: torchpricing.agent.Learner
refit_growth: 0.5  # refit θ by L-BFGS each time the offers have grown by this share
step_growth: 0.15  # between refits, take a cheap step and move the policy
watch_growth: 0.015  # look for a jump in demand
least_block: 10  # offers between two steps, at the least
capacity: 32768  # rows of history, past which older offers are summarised
