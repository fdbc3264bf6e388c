"""Step 3: what each column means, settled once for the whole table."""
