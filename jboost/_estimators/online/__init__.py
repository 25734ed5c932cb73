"""The models behind the online estimators."""
