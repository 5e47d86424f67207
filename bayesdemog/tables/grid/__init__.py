"""Step 1: from a file or frame to numbered rows of cells."""
