# Tourists and business travellers look alike, so profit has two peaks in the price.
_target_: torchpricing.markets.MixtureMarket
seed: ${seed}
price_range: [30.0, 400.0]
cost: 20.0
low_value: 90.0
high_value: 260.0
high_share: 0.33
