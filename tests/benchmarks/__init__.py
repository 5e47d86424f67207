"""Timings and memory. `make bench` runs them and rewrites docs/speed.md."""
