"""The powers of the inputs, the warp of the output, and gains on the derivatives."""
