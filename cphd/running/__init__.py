"""Driving the recursion: over a file or a stream, with checkpoints and warnings."""
