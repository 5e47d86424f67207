"""The three models, their files, and their state-space forms."""
