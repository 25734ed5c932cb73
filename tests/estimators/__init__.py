"""The front ends for scikit-learn and River."""
