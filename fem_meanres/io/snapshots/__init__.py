"""Another solver's flow fields."""
