"""How clearly one model must beat another."""

EVIDENCE = 12.0  # the log-likelihood by which a richer model must win: about that of its few extra numbers
# What another account of new tracks gains on each of them, merely because no model of births is exact.
MISFIT_PER_START = 0.1
