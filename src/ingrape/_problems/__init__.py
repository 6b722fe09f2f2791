"""States to a loss."""
