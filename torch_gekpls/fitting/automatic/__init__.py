"""`gk.fit` on as many runs as an exact solver takes. Start reading at `pipeline.py`.

A decision is a function that gives a Boolean for each trial, (B,), with its reason beside it.
What a comment names in brackets, as (P5, n=8), is a problem that showed the need.
"""

LEAST_RUNS = 4  # to hold one out and still see a curve; with fewer, nothing is compared
