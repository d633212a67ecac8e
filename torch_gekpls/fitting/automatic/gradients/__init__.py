"""Gradients that disagree with the values: to mend them, weigh them, or leave them out."""
