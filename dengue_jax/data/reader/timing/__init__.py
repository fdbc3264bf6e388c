"""Step 4: the chosen rows are put on one calendar."""
