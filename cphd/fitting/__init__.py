"""Estimating a model's parameters from detections alone."""
