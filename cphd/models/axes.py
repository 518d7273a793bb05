"""The usual names of a state's columns."""

AXES = ("x", "y", "z")
VELOCITIES = ("vx", "vy", "vz")
