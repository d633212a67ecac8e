"""Runs the paper's studies from TOML files."""
