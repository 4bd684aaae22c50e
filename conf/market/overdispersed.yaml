# Counts that scatter far more than a Poisson's.
defaults:
  - counts
  - _self_

overdispersion: 0.9
