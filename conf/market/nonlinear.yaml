# Willingness to pay has a hump, a step and an interaction: no GLM on the raw features fits.
_target_: torchpricing.markets.NonlinearMarket
seed: ${seed}
price_range: [8.0, 80.0]
cost: 8.0
typical_value: 28.0
steepness: 4.5
