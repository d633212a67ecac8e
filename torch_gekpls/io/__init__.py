"""Saved models and tables of runs."""
