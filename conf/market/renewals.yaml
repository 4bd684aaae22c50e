# Customers answer the rise over last year's price, and their answers come 500 customers late.
_target_: torchpricing.markets.RelativeMarket
seed: ${seed}
known_as: reference
typical_scale: 450.0
scale_spread: 0.6
cost_share: 0.72
level: 1.5
sensitivity: 9.0
delay: 500
