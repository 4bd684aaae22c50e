# 250 items from 1.50 to 150, each priced once a day around its usual price.
_target_: torchpricing.markets.CatalogueMarket
seed: ${seed}
n_items: 250
n_departments: 10
usual_prices: [1.5, 150.0]
units: 4.0
elasticity: 2.6
overdispersion: 0.3
