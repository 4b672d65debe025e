"""Priors and posteriors: modes by the one search, and draws by nutpie's No-U-Turn sampler."""
