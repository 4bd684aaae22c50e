# A GLM whose family follows the market or the log; elsewhere it is Bernoulli.
_target_: torchpricing.models.GLM
family: auto
interactions: true  # feature × price columns
log_price: false  # the logarithm of the price, for a constant elasticity
flexible: true  # let the evidence add curves, feature pairs and a bend in the price
feature_map: null  # your own ψ, in place of the three keys above
penalty: 1.0  # a factor on the prior; 0 is plain maximum likelihood
prior:
  _target_: torchpricing.models.Hierarchical
  learned: true  # the evidence sets the prior variances
  pooling: 3.0  # how firmly a column's variance is held to its group's
  falling: 3.0  # how firmly demand is expected to fall with the price; 0 is not at all
drift:  # false: assume that demand stands still
  _target_: torchpricing.models.Drift
  evidence: 9.0  # the log Bayes factor that a jump or a drift needs
  alarm: 23.0  # the χ² of recent residuals that calls for a refit
tolerance: 0.02  # how near the minimum a refit ends, in standard errors
