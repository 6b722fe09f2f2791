"""How code runs under `vmap`, and on each kind of device."""
