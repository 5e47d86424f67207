"""What holds a fit against its data or against other models: checks, scores and tests."""
