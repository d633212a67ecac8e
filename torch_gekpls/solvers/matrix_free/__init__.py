"""Direct GEK by conjugate gradients, without its matrix."""
