"""Sequential quadratic programming, for a loss whose terms have limits. `method.py` gives the outline."""
