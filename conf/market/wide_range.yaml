# A price range far too wide: nobody buys in its upper nine tenths.
defaults:
  - buy_or_not
  - _self_

price_range: [1.0, 600.0]
