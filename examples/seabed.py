"""The made-up charts named by seabed.toml."""

import numpy as np


def soundings(states):
    """The water depth and magnetic anomaly at each position. Many places share the same pair."""
    x, y = states[:, 0], states[:, 1]
    depth = (
        100 + 30 * np.sin(x / 1500) + 15 * np.sin(x / 90 + np.sin(y / 170)) + 12 * np.sin(y / 70 + x / 210)
    )
    ripples = 8 * np.cos((x - y) / 55)
    anomaly = 30 * np.sin(y / 1500) + 14 * np.cos(x / 65 - y / 150) + 11 * np.sin(y / 50 + np.cos(x / 130))
    return np.column_stack([depth + ripples, anomaly])
