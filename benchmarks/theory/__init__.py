"""The paper's theorems and its table."""
