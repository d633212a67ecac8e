"""Chooses a `Fit` for some runs. No saved file depends on it, so it is free to change."""

LEAST_RUNS = 4  # to hold one out and still see a curve; with fewer, nothing is compared
