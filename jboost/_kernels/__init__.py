"""The hot loops, and all that is said to a compiler."""
