"""Each group's own regression, and the posterior of their true slopes."""
