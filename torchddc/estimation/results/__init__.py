"""What a search ends in: its status, covariances, printout and file."""
