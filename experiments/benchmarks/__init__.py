"""Accuracy, speed and memory beside other libraries."""
