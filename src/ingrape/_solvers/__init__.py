"""Solvers minimise a loss over a control's parameters. They know nothing of physics."""
