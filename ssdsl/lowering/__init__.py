"""From a symbolic system and observations to the arrays that backends work on."""
