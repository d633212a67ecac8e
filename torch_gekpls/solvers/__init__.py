"""Ways to condition a Gaussian process on observations, behind one small protocol."""
