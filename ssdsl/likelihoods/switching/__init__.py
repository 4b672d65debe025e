"""The likelihood of a model whose parameters switch between regimes."""
