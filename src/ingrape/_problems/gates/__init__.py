"""Problems whose target is a whole unitary or channel."""
