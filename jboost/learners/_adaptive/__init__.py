"""The default learner. Start at `trees`, which holds the round."""
