"""The default learner: `trees` holds the round, `splits` the renewal, `steps` the step sizes."""
