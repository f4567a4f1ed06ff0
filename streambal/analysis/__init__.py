"""Reading a finished run, and estimating effects from it."""
