"""Linear lines: their responses, and what they make of a pulse."""
