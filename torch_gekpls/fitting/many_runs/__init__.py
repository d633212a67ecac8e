"""The fitters of `gk.fit` on more runs than an exact solver can take."""
