"""The speed benchmarks behind docs/performance.md. Every figure is a ratio, or is set beside one, from one run."""
