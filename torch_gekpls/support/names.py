"""The names of options, where the command can read them without importing torch."""

KERNELS = ("gaussian", "matern52")
TREND_NAMES = ("constant", "linear", "quadratic")
