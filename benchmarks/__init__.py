"""stanchion measured against hand wiring and other containers: `python -m benchmarks --help`."""
