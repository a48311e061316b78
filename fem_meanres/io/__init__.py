"""Other programs' files: inlet tables, snapshots and matrices."""
