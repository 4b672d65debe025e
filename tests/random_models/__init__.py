"""Random models that combine features, against dense algebra."""
