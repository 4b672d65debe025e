from ssdsl.symbolic.processes import require_identified_factors  # noqa: F401
