"""One process's part of a sweep: building its lanes, and running them in blocks."""
