"""Matrices in files, a module for each format."""
