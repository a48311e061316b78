"""Transfer operators, which take a block of forcings to their responses."""
