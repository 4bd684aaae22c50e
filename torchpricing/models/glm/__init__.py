"""The generalised linear demand model, with its fit, its priors and its handling of changing demand."""
