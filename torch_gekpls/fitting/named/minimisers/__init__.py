"""Minimisers of an independent loss for each trial."""
