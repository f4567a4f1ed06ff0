"""The loop that takes records from a source, through the balancer, to a sink."""
