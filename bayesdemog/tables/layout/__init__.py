"""Step 2: from a grid to a header, rows, and columns with roles."""
