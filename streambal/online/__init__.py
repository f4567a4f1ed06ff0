"""Online balancing: kernels, policies and arms."""
