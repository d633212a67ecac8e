"""What is lost when each rule of `gk.fit` is switched off."""
