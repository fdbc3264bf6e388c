"""Step 5: rows become one count for each period."""
