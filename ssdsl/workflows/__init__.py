"""Jobs that fit many models, or one model many times."""
