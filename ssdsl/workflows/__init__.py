"""Jobs that fit many models, or one model many times."""

from ssdsl.workflows import outliers  # noqa: F401 (it registers with `Fit`)
