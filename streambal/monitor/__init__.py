"""Watching a run: metrics, the live page and the report."""
