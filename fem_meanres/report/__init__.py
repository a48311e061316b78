"""Plots, pictures of fields and the pages that show them."""
