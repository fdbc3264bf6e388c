"""The best time-varying controls under a budget and a cap."""
