"""The numerics of fitting θ: L-BFGS, the likelihood over many rows, and score tests."""
