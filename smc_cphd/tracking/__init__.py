"""Tracks from particles, by forward filtering and backward simulation.

`forward` associates, `backward` and `paths` smooth, and `extraction` turns the paths into rows. `batch`
applies them to a whole run, and `fixed_lag` to a sliding window.
"""
