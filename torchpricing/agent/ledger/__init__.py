"""The quotes that wait for their outcome, and the decision log."""
