"""Step 3: every row and column is read, or shown not to change the result, or refused."""
