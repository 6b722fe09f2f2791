"""What the host does around the compiled loop: checks, slices, signals and checkpoints."""
