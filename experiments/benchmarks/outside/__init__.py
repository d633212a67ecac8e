"""`gk.fit` on problems that others wrote, beside two plain models."""
