"""What every part builds on: the pytree base, checks, types, precision and memory."""
