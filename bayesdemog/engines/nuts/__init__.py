"""NUTS on the approximate posterior of the parameters."""
