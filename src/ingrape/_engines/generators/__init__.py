"""Ways to store a segment's generator LΔt, and to apply it to states."""
