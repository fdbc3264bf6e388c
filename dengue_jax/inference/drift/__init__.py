"""The statistical model behind calibrations, forecasts and scenarios: transmission that drifts.

docs/calibration.md has its equations.
"""
