"""Pulse, result and problem files."""
