"""How operators are stored, in full or sparsely, and what can be read from them."""
