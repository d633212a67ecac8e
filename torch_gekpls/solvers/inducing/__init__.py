"""Many runs, summed up over a fixed number of inducing points."""
