# Three equally large segments with logistic demand, which meet the paper's assumptions on this range.
_target_: torchpricing.markets.PaperMarket
seed: ${seed}
price_range: [1.0, 10.0]
cost: 1.0
n_segments: 3
