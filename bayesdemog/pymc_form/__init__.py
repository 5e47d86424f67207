"""The model as PyMC holds it, for users to extend and sample."""
