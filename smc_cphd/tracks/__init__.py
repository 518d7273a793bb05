"""Tracks from particles: a forward pass in which each particle has an owner, and paths drawn backwards."""
