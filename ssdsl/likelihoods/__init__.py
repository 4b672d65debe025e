"""A folder for each kind of likelihood, with its start values."""
