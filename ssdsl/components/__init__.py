"""The built-in components. Each states its symbolic block and nothing numeric."""
