# Responses come 1,500 customers after their quotes. The shop has been charging 18.
defaults:
  - buy_or_not
  - _self_

usual_price: 18.0
delay: 1500
