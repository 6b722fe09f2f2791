"""What users describe: states, systems and pulses, and the structure that follows from them."""
