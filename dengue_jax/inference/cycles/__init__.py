"""Fixed cycles: no effect is random, so one solve gives the exact likelihood."""
