"""Formulas as compiled code: a tape of instructions, and the vector arithmetic that runs it."""
