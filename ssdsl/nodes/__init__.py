"""Matrix operations as nodes of a tape, with their derivatives both ways."""
