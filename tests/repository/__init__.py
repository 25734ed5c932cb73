"""The manual, the demo, the layout and the benchmarks' own code."""
