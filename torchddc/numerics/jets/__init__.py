"""First and second derivatives of a function of the parameters, from one call of it."""
