"""Invert a Hill pencil: the methods, the policy that chooses one, and their factors."""
