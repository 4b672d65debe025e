"""The calendar that time labels follow, and the axis of periods on it."""
