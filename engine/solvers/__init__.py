"""Ways to compute a model's likelihood and its gradient: exact, response, SGV and panel."""
