"""Trains the network of the trend, and decides how much of it to use."""
