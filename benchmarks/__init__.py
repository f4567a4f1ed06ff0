"""Run one from the repository root, as `python -m benchmarks.kernel`. They share inputs and oracles with the tests."""
