# Most visitors buy nothing, and a few buy dozens.
defaults:
  - counts
  - _self_

level: -0.5
overdispersion: 1.5
