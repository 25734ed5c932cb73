"""Sets, losses and the extension operator."""
