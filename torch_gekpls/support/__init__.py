"""Checks, tensor helpers, memory limits, warnings and safe writing, for every layer."""
