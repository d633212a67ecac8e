"""What a fitted model tells its user: error bars, trust in the gradients, and warnings."""
