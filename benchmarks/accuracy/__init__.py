"""Errors and regrets, beside those of other libraries."""
