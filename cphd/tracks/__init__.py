"""Whole-file tracks and family trees, made with hindsight from what the filter saw."""
