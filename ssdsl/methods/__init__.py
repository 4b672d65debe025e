"""Methods of estimation: maximum likelihood, EM and asymptotic least squares."""
