# Motor insurance quotes: features in raw units, and a cost for each customer.
_target_: torchpricing.markets.InsuranceMarket
seed: ${seed}
price_range: [150.0, 1600.0]
typical_cost: 270.0
