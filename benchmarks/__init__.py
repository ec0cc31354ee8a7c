"""vajax beside its peers: `python -m benchmarks [JOB ...]`."""
