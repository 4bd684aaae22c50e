# Each customer buys one of three products, or none. torchpricing/markets/products.py explains every key.
_target_: torchpricing.markets.ProductsMarket
seed: ${seed}
family: multinomial
price_range: [[5.0, 35.0], [12.0, 48.0], [25.0, 70.0]]
cost: [4.0, 11.0, 26.0]
level: -0.7
fall: 6.0
cross_effect: 0.0
level_spread: 0.8
n_features: 3
