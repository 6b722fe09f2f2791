"""Ways to exponentiate a generator, however it is stored."""
