"""Storage: the interface that solvers see, and one module for each way to hold a tensor."""
