"""Pulses in text and in NumPy's files, as this and other tools save them."""
