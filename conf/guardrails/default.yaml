# Rules that hold for every price, explored or not. null is no rule. docs/guardrails.md has the details.
_target_: torchpricing.guardrails.Guardrails
min_margin: null         # price ≥ cost + this amount
min_markup: null         # price ≥ cost × (1 + this share)
max_change: null         # from the reference price, as a share of it; or [fall, rise]
max_change_amount: null  # the same in money
step: null               # prices are multiples of it, plus an ending
endings: null            # such as 0.99 or [0.49,0.99]
hidden: []               # features that demand may use but the price may not
increasing: []           # features in which the price never falls
decreasing: []           # features in which the price never rises
min_demand: null         # the least mean response over all offers, such as a conversion of 0.3
max_demand: null         # the greatest, such as a capacity
floor_column: null       # the column with each customer's lowest price
ceiling_column: null     # the column with their highest
reference_column: null   # the column with their reference price, such as last year's premium
allow_gaps: false        # an empty floor, ceiling or reference means that the customer has none
