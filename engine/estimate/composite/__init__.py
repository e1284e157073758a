"""The two steps of Guan et al. (2019): least squares, then a lagged composite likelihood of the residuals."""
