"""What is claimed from the standard errors: counts, tests, intervals, and their wording."""
