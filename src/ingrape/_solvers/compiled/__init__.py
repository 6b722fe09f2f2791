"""The loop that XLA runs, and the cache of its programs."""
