# Refit θ on all offers and step the policy after every outcome, and never summarise the history.
defaults: [policy_gradient, _self_]
refit_growth: 0.0
step_growth: 0.0
least_block: 1
capacity: 1000000000
