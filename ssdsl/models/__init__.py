"""The models that users call: sums of components, `Switching` and `SEM`."""
