"""Estimating a model from detections alone.

`methods` fits the numbers of a given model, by `expectation_maximisation` where it can, and otherwise by
`likelihood_search`. `inference` starts with no model: `first_guess` proposes rough ones, and
`model_selection` fits and compares them.
"""
