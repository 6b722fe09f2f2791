"""How to step: each method proposes a point, and judges what was found there."""
