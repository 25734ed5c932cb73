"""What the scikit-learn and River estimators share. It needs neither library."""
