"""What a declaration compiles to: its states, transitions and payoffs in the library's layout."""
