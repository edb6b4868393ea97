"""Speed, memory and accuracy of glmcore beside its peers. Run `python -m benchmarks`."""
