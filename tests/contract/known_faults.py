"""The tests that are known to fail, by the reason. `conftest.py` marks them as strictly expected to."""

_LOCAL = ("local-kriging", "lurk-local")
_GROUPS = ("mesa", "variogram", "dnngp", "mobile")
_IGNORED = {
    "auto": ["lambda_rule", "seed"],
    "lurk": ["screen"],
    "lur": ["screen", "covariance", "neighbors"],
    "local-kriging": "screen covariates exclude always calendar layers penalty lambda_rule".split(),  # noqa: SIM905
    "lurk-local": ["screen"],
    "exact": ["screen", "neighbors"],
    "mesa": ["screen", "lambda_rule", "neighbors", "seed"],
    "variogram": ["screen", "neighbors"],
    "dnngp": ["screen", "lambda_rule"],
    "mobile": ["screen", "lambda_rule"],
}
"""Besides the other presets' groups of options."""

KNOWN_FAULTS = {
    "groups and exposures force RF-full": [
        *(
            f"{test}[{asked}]"
            for test in ("test_a_group_of_one_row_is_that_row", "test_a_groups_mean_is_the_mean_of_its_rows")
            for asked in (
                "lurk-pointwise",
                *(f"{case}-{method}" for case in _LOCAL for method in ("rf_full", "pointwise")),
            )
        ),
        *(f"test_an_exposure_is_the_prediction_of_its_days[{case}-rf_full]" for case in _LOCAL),
        *(f"test_a_pointwise_group_ignores_other_groups[{case}]" for case in ("lurk", *_LOCAL)),
    ],
    "an update guesses counts from the noise": ["test_replicates_of_flagged_monitors_are_counted[auto]"],
    "there is no caution about long-term means": [
        f"test_with_no_site_field_long_term_means_get_a_caution[{case}]"
        for case in ("lur", *_LOCAL, "dnngp", "mobile")
    ],
    "the option is silently ignored": [
        f"test_an_option_is_not_ignored[{case}-{key}]"
        for case, keys in _IGNORED.items()
        for key in (*keys, *_GROUPS)
        if key != case
    ],
}
