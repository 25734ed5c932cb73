"""The models behind the batch estimators."""
