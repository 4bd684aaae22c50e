"""`torchpricing serve`: workers that quote, one process that learns, and the database between them."""
