"""Problem files: a whole optimisation described in TOML."""
