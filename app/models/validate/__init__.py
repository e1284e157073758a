"""Cross-validation, and other checks of a model against readings."""
