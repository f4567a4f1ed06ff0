"""What outlives a process: checkpoints, tables, and the stores that commit them."""
