"""lavaan's model syntax, read into the forms of an SEM. No text is ever evaluated as code."""
