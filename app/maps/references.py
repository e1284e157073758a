"""The papers that a methods paragraph may cite."""

import re

_JASA = "Journal of the American Statistical Association"
_JRSS = "Journal of the Royal Statistical Society, Series B"

_PAPERS = {
    ("Datta et al.", 2016): "Datta, A., Banerjee, S., Finley, A. O., Hamm, N. A. S. and Schaap, M. (2016). "
    "Nonseparable dynamic nearest neighbor Gaussian process models for large spatio-temporal data with an "
    "application to particulate matter analysis. Annals of Applied Statistics 10, 1286-1316.",
    ("Fan and Li", 2001): "Fan, J. and Li, R. (2001). Variable selection via nonconcave penalized likelihood "
    f"and its oracle properties. {_JASA} 96, 1348-1360.",
    ("Gneiting", 2002): "Gneiting, T. (2002). Nonseparable, stationary covariance functions for space-time "
    f"data. {_JASA} 97, 590-600.",
    ("Gneiting and Raftery", 2007): "Gneiting, T. and Raftery, A. E. (2007). Strictly proper scoring rules, "
    f"prediction, and estimation. {_JASA} 102, 359-378.",
    ("Guan et al.", 2019): "Guan, Y., Johnson, M. C., Katzfuss, M., Mannshardt, E., Messier, K. P., Reich, "
    "B. J. and Song, J. J. (2019). Fine-scale spatiotemporal air pollution analysis using mobile monitors on "
    f"Google Street View vehicles. {_JASA}. doi:10.1080/01621459.2019.1665526.",
    ("Katzfuss and Guinness", 2021): "Katzfuss, M. and Guinness, J. (2021). A general framework for Vecchia "
    "approximations of Gaussian processes. Statistical Science.",
    ("Lim and Hastie", 2015): "Lim, M. and Hastie, T. (2015). Learning interactions via hierarchical "
    "group-lasso regularization. Journal of Computational and Graphical Statistics 24, 627-654.",
    ("Messier and Katzfuss", 2021): "Messier, K. P. and Katzfuss, M. (2021). Scalable penalized "
    "spatiotemporal land-use regression for ground-level nitrogen dioxide. arXiv:2005.09210.",
    ("Olives et al.", 2014): "Olives, C., Sheppard, L., Lindström, J., Sampson, P. D., Kaufman, J. D. and "
    "Szpiro, A. A. (2014). Reduced-rank spatio-temporal modeling of air pollution concentrations in the "
    "Multi-Ethnic Study of Atherosclerosis and Air Pollution. Annals of Applied Statistics 8, 2509-2537.",
    ("Tibshirani", 1996): "Tibshirani, R. (1996). Regression shrinkage and selection via the lasso. "
    f"{_JRSS} 58, 267-288.",
    ("Vecchia", 1988): "Vecchia, A. V. (1988). Estimation and model identification for continuous spatial "
    f"processes. {_JRSS} 50, 297-312.",
    ("Zhang", 2010): "Zhang, C.-H. (2010). Nearly unbiased variable selection under minimax concave penalty. "
    "Annals of Statistics 38, 894-942.",
    ("Zou and Hastie", 2005): "Zou, H. and Hastie, T. (2005). Regularization and variable selection via the "
    f"elastic net. {_JRSS} 67, 301-320.",
}
"""By the authors and the year that a text cites."""

_METHODS = {
    "SCAD penalty": "Fan and Li, 2001",
    "minimax concave penalty": "Zhang, 2010",
    "a lasso penalty": "Tibshirani, 1996",
    "elastic-net penalty": "Zou and Hastie, 2005",
    "over pairwise interactions": "Lim and Hastie, 2015",
    "sparse general Vecchia approximation": "Katzfuss and Guinness, 2021",
    "a Vecchia approximation": "Vecchia, 1988",
}


def with_citations(text: str) -> str:
    """Our own words, with its source after each known method that they name and do not cite."""
    for method, source in _METHODS.items():
        if not set(references_of(source)) <= set(references_of(text)):
            text = text.replace(method, f"{method} ({source})", 1)
    return text


def references_of(text: str) -> list[str]:
    """The papers that a text cites, as in `Zhang (2010)` or `(Zhang, 2010)`, in alphabetical order."""
    return [
        paper
        for (authors, year), paper in _PAPERS.items()
        if re.search(rf"{re.escape(authors)},? \(?{year}", text)
    ]
