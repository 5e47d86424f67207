"""Reading and checking the tables that users bring."""

TOTAL = "total"  # the label of a count with no class
