"""Text as people write it, turned into times, numbers and labels."""
