"""Feature maps ψ(x, a), from a customer and a price to the columns of a generalised linear model."""
