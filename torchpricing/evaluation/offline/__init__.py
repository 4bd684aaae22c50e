"""What a log of past offers says of new prices: their value, and reasons to distrust them."""
