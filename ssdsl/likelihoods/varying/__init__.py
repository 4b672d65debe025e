"""The likelihood of a panel whose units each have their own values of some parameters."""
