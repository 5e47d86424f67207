"""Reading and checking the tables that users bring.

`table.py` takes every table through `grid`, `layout` and `accounting`. Each kind configures that path with a `Form`.
"""

TOTAL = "total"  # the label of a count with no class
