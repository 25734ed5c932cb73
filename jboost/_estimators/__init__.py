"""What the scikit-learn and River estimators share. It needs neither library."""

from jboost._features import origins  # noqa: F401
