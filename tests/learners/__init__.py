"""The weak learners and optimisers."""
