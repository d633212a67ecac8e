"""Chooses a `Fit` for some runs. No saved file depends on it, so it is free to change."""
