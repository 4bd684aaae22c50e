# Test prices near φ(x), as many as the uncertainty in θ pays for.
_target_: torchpricing.exploration.Informed
step: 0.35  # how far a test price lies from φ(x), as a share of the margin over cost
narrow: 0.037  # how far the other explored prices stray
horizon: 20000  # customers that early information is expected to serve; lower it for a short season
opening: 10  # the first prices, which are spread over the range unless there is a reference price
far: 0.002  # the share of the explored prices that look far away, so that testing never ends
