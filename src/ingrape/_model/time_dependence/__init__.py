"""Terms of a system whose dependence on time is known, and so is never optimised."""
