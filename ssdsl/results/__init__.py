"""Everything pandas on the way out: estimates, residuals, summaries and plots."""
