"""From a formula to a design. This is the only package that uses patsy."""
