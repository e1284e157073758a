"""Numbers, missing codes, units, filters and covariates."""

import pytest

from app.errors import InputError
from app.tables import ReadOptions
from app.validated import validated
from tests.app.tables.writing import cells, fates, read, text, warned


def table(header, *rows, separator=","):
    """Each row at a site of its own, whose whole-number coordinates say nothing about decimal marks."""
    lines = (separator.join((str(10 + i), "45", row)) for i, row in enumerate(rows))
    return text(separator.join(("lon", "lat", header)), *lines)


def values(*args, **options):
    return read(*args, **options).core["value"].to_list()


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "0.5"], [1234, 0.5]),
        (["1.234", "2.345,5"], [1234, 2345.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1 234,5", "\u22123", "1,5e-3"], [1234.5, -3, 0.0015]),
        (["12,34,567.5", " 7 "], [1234567.5, 7]),
    ],
)
def test_a_column_settles_its_own_decimal_mark(written, meant):
    assert values(table("value", *written, separator=";")) == meant


@pytest.mark.parametrize("mark", ".,")
def test_a_doubtful_mark_is_settled_by_the_table_or_asked_about(mark):
    with pytest.raises(InputError, match="decimals or thousands"):
        read(table("value", f"1{mark}234", "12", separator=";"))
    assert values(table("value", f"1{mark}234", separator=";"), decimal=mark) == [1.234]
    assert values(table("value;wind", f"1{mark}234;2{mark}5", separator=";")) == [1.234]
    grouped = read(table("value;wind", f"1{mark}234;2{'.,'.replace(mark, '')}5", separator=";"))
    assert grouped.core["value"][0] == 1234
    assert warned(grouped, "'value'", "thousands")


@pytest.mark.parametrize("cell", ['"12,5"', ">500", "<0", "inf", "1e999", "40 ppb", "1.2.3", "1e200"])
def test_an_unreadable_value_is_refused_by_line(cell):
    with pytest.raises(InputError, match="At line 4"):
        read(table("value", "1.5", "2.5", cell))


def test_declared_codes_are_missing_in_every_column():
    source = table("value,wind,land", "10,-999,-999", "12,3,farm", "-999.0,4,farm", "ND,5,farm")
    observations = read(source, missing=[-999, "nd"])
    assert fates(observations) == {"kept": 2, "no_value": 2}
    assert cells(observations.covariates) == {"wind": [None, 3], "land": [None, "farm"]}


def test_suspected_codes_are_reported_by_column():
    observations = read(table("no2,wind,height", "10,-99999,700", "12,3,999", "-999,4,900"))
    assert observations.core["value"].to_list() == [10, 12]
    assert warned(observations, "'no2'", "-999", "line 4")
    assert warned(observations, "'wind'", "-99999", "line 2")
    assert observations.covariates["wind"][0] == -99999
    assert not warned(observations, "'height'")


def test_zero_tiny_and_negative_readings_are_kept_and_counted():
    observations = read(table("value", "5", "0", "-0.3", "1e-27"))
    assert observations.core["value"].to_list() == [5, 0, -0.3, 1e-27]
    assert observations.report.n_nonpositive == 2


def test_units_of_one_family_are_converted():
    source = table("value,unit", "0.04,ppm", "40,Parts per billion")
    assert (values(source), read(source).report.unit) == ([40, 40], "ppb")
    assert (values(source, unit="ppm"), read(source, unit="ppm").layout.unit) == ([0.04, 0.04], "ppm")
    assert values(table("CO (mg/m³)", "0.3"), unit="µg/m³") == [300]
    assert read(table("pm25_ugm3", "3")).layout.unit == "ug/m3"
    assert read(table("value", "3"), unit="particles/cm3").layout.unit == "particles/cm3"


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        (["40,ppb", "80,ug/m3"], {}, "cannot all be converted"),
        (["40,ppb"], {"unit": "ug/m3"}, "cannot all be converted"),
        (["40,ppb", "0.04,ppm", "3,"], {}, "with blanks"),
    ],
)
def test_units_that_cannot_be_converted_safely_are_refused(rows, options, cause):
    with pytest.raises(InputError, match=cause):
        read(table("value,unit", *rows), **options)


def test_a_site_in_another_unit_is_noticed_with_no_unit_column():
    assert warned(read(table("value,site", "0.04,a", "40,b", "35,c")), "'a'", "ppm")


def test_several_pollutants_are_listed_and_filtered():
    source = table("value,Pollutant,unit", "1,PM2.5,ug/m3", "2,NO2,ppb", "3,no2,ppb")
    with pytest.raises(InputError, match=r"several pollutants: 'PM2.5', 'no2'.*filter"):
        read(source)
    assert values(source, filter={"parameter": "pm25"}) == [1]
    assert fates(read(source, filter={"pollutant": "No2"})) == {"kept": 2, "filtered_out": 1}
    with pytest.raises(InputError, match=r"No row has 'o3'.*'PM2.5'"):
        read(source, filter={"parameter": "o3"})


def test_an_unknown_quality_flag_is_pointed_out_until_it_is_filtered():
    source = table("value,QC flag", "1,1", "2,-1")
    assert warned(read(source), "'QC flag'", "filter")
    filtered = read(source, filter={"QC flag": 1})
    assert (filtered.core["value"].to_list(), filtered.report.covariates) == ([1], [])


def test_levels_that_look_alike_are_one():
    observations = read(table("value,land", "1,città alta", "2,citta\u0300\u00a0alta ", "3,città alta\x00"))
    assert observations.covariates["land"].unique().to_list() == ["città alta"]


def test_covariates_are_numeric_or_categorical():
    source = table("value,wind,land,class,x,y,AQI,note", "1,2.5,None,01,5,6,44,a", "2,n/a, farm ,02,7,8,45,b")
    observations = read(source, categorical=["class"], ignore=["note"])
    assert cells(observations.covariates) == {
        "wind": [2.5, None],
        "land": ["None", "farm"],
        "class": ["01", "02"],
    }
    assert set(observations.report.unused_columns) == {"x", "y", "AQI", "note"}


@pytest.mark.parametrize(
    "column", [["1.5", "2.5", "calm"], ["12%", "15%", "9%"], ["1.5-", "2.5-", "3"], ["1.5 m"] * 3]
)
def test_numbers_with_something_wrong_do_not_become_categories(column):
    with pytest.raises(InputError, match="'wind' is not a number"):
        read(table("value,wind", *(f"1,{cell}" for cell in column)))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": {"height": "z"}}, "not a role"),
        ({"timezone": "Mars/Olympus"}, "Europe/Rome"),
        ({"coordinate_unit": "degrees"}, "lon and lat"),
        ({"encoding": "zlib"}, "text encoding"),
        ({"aggregate": "week"}, "day_max"),
        ({"delimiter": ";"}, "unknown key 'delimiter'"),
    ],
)
def test_bad_options_say_what_is_allowed(options, cause):
    with pytest.raises(InputError, match=cause):
        validated(ReadOptions, options, "the options")
