"""Long statistical checks with numeric criteria. `make verify` runs them and rewrites docs/verification.md."""
