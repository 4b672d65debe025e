from ssdsl.posteriors.forecasts import warn_of_far_tail  # noqa: F401
