"""What the papers derive by hand, for any model: thresholds, equilibria and sensitivity."""
