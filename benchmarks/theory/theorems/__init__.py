"""Each theorem of the paper, measured. The tests run small versions of the same experiments."""
