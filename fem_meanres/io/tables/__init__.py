"""Inlet profiles from tables."""
