"""Any data frame as clean, aligned columns."""
