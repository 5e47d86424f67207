"""Quantities that follow from a description, batched over parameter draws."""
