"""The cases, the reference, the measurements and the report of the benchmark suite."""
