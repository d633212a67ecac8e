"""The marginal likelihood, and its optimisation."""
