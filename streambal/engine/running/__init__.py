"""A partition at work, and what it asks of connectors."""
