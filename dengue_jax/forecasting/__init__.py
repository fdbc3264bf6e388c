"""Forecasts with drifting transmission, their baselines and their scores."""
