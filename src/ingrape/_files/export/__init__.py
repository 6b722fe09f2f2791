"""Systems and pulses in the terms of other libraries."""
