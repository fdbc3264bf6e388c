"""Several streams of data at once, for fits and calibrations of fixed cycles."""
