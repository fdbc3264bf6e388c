"""Step 1: a file, archive, workbook or pandas object becomes grids of text."""
