"""The model file, and the file of a model's posterior draws."""
