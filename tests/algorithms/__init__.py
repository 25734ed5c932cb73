"""The boosters and the bandits."""
