"""Reads tables and dicts: numbers, text, times and categories."""
