"""Bytes to and from the disk. This package knows nothing of models or tables."""
