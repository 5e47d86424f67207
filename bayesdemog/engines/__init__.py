"""Samplers for state-space models, with their kernels and diagnostics."""
