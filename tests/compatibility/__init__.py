"""What earlier releases saved or promised."""
