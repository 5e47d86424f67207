"""Sizes past which input is refused at once. All are far above real use."""

FILE_BYTES = 50_000_000
MODEL_FILE_BYTES = 1_000_000
ROWS = 1_000_000
CELLS = 10_000_000
WORKBOOK_CELLS = 5_000_000
LAST_YEAR = 9999
YEARS = 5000
GAP_YEARS = 200
FEWEST_YEARS = 3
CLASSES = 200
SITES = 2000
SEASONS = 52
FORMULA_CHARACTERS = 1000
FORMULA_DEPTH = 32  # of brackets, powers and signs within one another
SURVEYS_A_YEAR = 50
DISTINCT_HISTORIES = 10_000  # or stretches of them, where a recapture leaves the class uncertain
HORIZON = 10_000
REPLICATES = 10_000_000
DRAWS = 1_000_000
CHAINS = 64
FIT_SECONDS = 600.0  # the default time limit of a fit
# Exact as a float, and far enough below 2**63 that one more year of growth cannot overflow.
ANIMALS = 1e15
# Numbers held at once for state draws or requested trajectories (2 GB).
STORED_VALUES = 250_000_000
RECORDED_ANIMALS = 100_000  # alive at once, in simulated individual records
