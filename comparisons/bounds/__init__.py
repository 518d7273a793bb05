"""The known-association bound: what a filter and a smoother reach when told which detection is whose.

Studies call it the floor.
"""
