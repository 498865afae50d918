"""First stages for the transitions and the choice probabilities."""
