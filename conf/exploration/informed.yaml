# Test prices near φ(x), as many as the uncertainty in θ pays for.
_target_: torchpricing.exploration.Informed
step: 0.35  # how far a test price lies from φ(x), as a share of the margin over cost
narrow: 0.03  # how far the other explored prices stray
horizon: 30000  # customers that are expected in all; lower it for a short season
opening: 10  # the first prices, which are spread over the range unless there is a reference price
far: 0.001  # the share of the explored prices that look far away, so that testing never ends
