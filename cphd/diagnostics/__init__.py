"""Checks on a finished run and on its tracks, which warn when the model probably spoils them."""
