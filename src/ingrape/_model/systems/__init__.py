"""Open quantum systems, and what engines and solvers work out from their operators."""
