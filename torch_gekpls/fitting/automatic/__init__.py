"""Chooses a process from the training data alone, for `gk.fit`."""
