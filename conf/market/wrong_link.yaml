# Sales die out faster at high prices than a logistic curve can.
defaults:
  - buy_or_not
  - _self_

link: loglog
level: 0.4
sensitivity: 0.2
level_spread: 0.8
