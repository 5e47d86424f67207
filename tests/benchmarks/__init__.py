"""Timings and memory. `make bench` runs them and rewrites results.md beside them."""
