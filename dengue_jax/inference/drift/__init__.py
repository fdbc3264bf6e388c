"""Random effects: a Kalman filter integrates them out, and a smoother draws them."""
