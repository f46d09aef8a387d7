"""How sampling error is measured: scores, sandwich covariances, leverages and degrees of freedom."""
