"""Tracks from the filter's output: gating, data association and smoothing, with Gaussian states.

`batch` holds the algorithm, and is the place to start reading. `long_runs` applies it to a whole run, and
`fixed_lag` to a sliding window.
"""
