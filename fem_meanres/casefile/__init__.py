"""Case files: their keys, their formulas and their checks. Nothing here loads a solver."""
