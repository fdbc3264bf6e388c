"""Step 2: grids become one long table with named columns."""
