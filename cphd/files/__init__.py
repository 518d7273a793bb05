"""Detections and states from tables, and writing outputs safely."""
