# A category of 600 levels, most of them rare.
_target_: torchpricing.markets.DistrictsMarket
seed: ${seed}
n_districts: 600
level_spread: 0.6
sensitivity_spread: 0.1
