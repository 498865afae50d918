"""The names of what estimators maximise. Fits store them."""

LIKELIHOOD = "log-likelihood"
FULL_LIKELIHOOD = "full log-likelihood"
PSEUDO_LIKELIHOOD = "pseudo log-likelihood"
OWN_CRITERION = "criterion"
MOMENT_CRITERION = "moment criterion"  # minus half the weighted sum of squared gaps

# Twice a difference in one of these is chi-squared.
LIKELIHOODS = (LIKELIHOOD, FULL_LIKELIHOOD)
