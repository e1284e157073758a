"""The presets. Each chooses terms, a solver, an estimator and a kriging rule."""
