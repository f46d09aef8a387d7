"""Rules that form groups, and cutting rows into cells."""
