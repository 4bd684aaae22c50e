# Six kinds of customer, each with its own demand curve. The smallest is 2% of the market.
_target_: torchpricing.markets.SegmentsMarket
seed: ${seed}
price_range: [10.0, 100.0]
cost: 12.0
n_segments: 6
share_ratio: 0.55
