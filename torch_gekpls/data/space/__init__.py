"""What the inputs are, which designs are valid, and how a model's columns stand for them."""
