"""The statistical model: unknowns and their priors, streams of data, effects, and `step`.

docs/calibration.md has its equations. The algorithms that consume it are in `inference`.
"""
