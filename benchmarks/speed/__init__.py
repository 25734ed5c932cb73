"""Time, memory and the GPU compiler's counts."""
