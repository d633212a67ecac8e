"""What a model is, and so what a saved file holds. How it was chosen is in `fitting`."""
