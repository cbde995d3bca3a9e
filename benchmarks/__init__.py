"""Side-by-side comparisons with other libraries. Run each as ``python -m benchmarks.<name>``."""
