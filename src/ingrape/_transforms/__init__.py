"""How code runs under JAX's transformations, and on each kind of device."""
