"""Private copies of what the user passed, with the roles of their columns."""
