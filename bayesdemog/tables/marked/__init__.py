"""Tables of marked animals: capture histories, MARK's input files and m-arrays."""
