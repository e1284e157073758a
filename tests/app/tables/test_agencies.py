"""Agencies' layouts, with simulated rows under their column names."""

import datetime as dt
from decimal import Decimal

import pytest

from app.errors import InputError
from tests.app.tables.writing import as_parquet, as_text, days, fates, read, text, zipped

AQS = {"State Code": "6", "County Code": "7", "Site Num": "8", "Parameter Code": "88101", "POC": 1}
AQS |= {"Latitude": 39.5, "Longitude": -121.5, "Datum": "WGS84", "Parameter Name": "PM2.5 - Local Conditions"}
AQS |= {
    "Units of Measure": "Micrograms/cubic meter (LC)",
    "Method Name": "a",
    "Date of Last Change": "2024-05-18",
}
ENDS = [dt.datetime(2020, 1, 1) + dt.timedelta(hours=hour) for hour in range(1, 25)]
ONE_DAY = [(*days("2020-01-01"), 11.5)]


def series(observations):
    assert observations.report.covariates == []
    return observations.core.select("time", "value").rows()


def epa_day(date, poc, duration, event, percent, mean):
    return AQS | {
        "POC": poc,
        "Sample Duration": duration,
        "Date Local": date,
        "Event Type": event,
        "Observation Percent": percent,
        "Arithmetic Mean": mean,
        "1st Max Value": 2 * mean,
        "AQI": 4 * mean,
    }


def test_epa_daily_rows_become_one_value_for_each_site_and_day():
    rows = [
        epa_day("2020-01-01", 1, "24 HOUR", "None", 100.0, 10.0),
        epa_day("2020-01-01", 3, "1 HOUR", "Included", 100.0, 20.25),
        epa_day("2020-01-01", 3, "24-HR BLK AVG", "Included", 100.0, 20.2),
        epa_day("2020-01-01", 3, "1 HOUR", "Excluded", 80.0, 5.0),
        epa_day("2020-01-02", 3, "1 HOUR", "None", 50.0, 7.0),
        epa_day("2020-01-03", 3, "24-HR BLK AVG", "None", 100.0, 8.0),
    ]
    observations = read(as_text(rows))
    assert series(observations) == list(zip(days("2020-01-01", "2020-01-03"), [15.125, 8], strict=True))
    assert fates(observations) == {
        "kept": 2,
        "events_excluded": 1,
        "incomplete_day": 1,
        "other_duration": 1,
        "same_site_day": 1,
    }
    assert (observations.core["site_id"][0], observations.report.unit) == ("06-007-0008", "ug/m3")
    assert series(read(as_text(rows), columns={"value": "1st Max Value"}))[1][1] == 16


def test_a_column_added_to_an_agency_file_is_a_covariate():
    rows = [epa_day("2020-01-01", poc, "24 HOUR", "None", 100.0, 9.0) | {"wind": 2.0 * poc} for poc in (1, 2)]
    assert read(as_text(rows)).covariates.to_dicts() == [{"wind": 3}]


def test_epa_hourly_file():
    rows = [
        AQS
        | {
            "Date Local": "2020-01-01",
            "Time Local": f"{hour:02}:00",
            "Date GMT": "2020-01-01",
            "Time GMT": "08:00",
        }
        | {"Sample Measurement": hour, "MDL": 2, "Uncertainty": None, "Qualifier": None, "Method Type": "FEM"}
        for hour in range(24)
    ]
    assert series(read(as_text(rows), aggregate="day")) == ONE_DAY
    assert len(series(read(as_text(rows)))) == 24


@pytest.mark.parametrize(
    "header",
    [
        "Date,Source,Site ID,POC,Daily Mean PM10 Concentration,UNITS,DAILY_AQI_VALUE,DAILY_OBS_COUNT,"
        "PERCENT_COMPLETE,STATE_CODE,SITE_LATITUDE,SITE_LONGITUDE",
        "Date,Source,Site ID,POC,Daily Max 8-hour Ozone Concentration,Units,Daily AQI Value,Daily Obs Count,"
        "Percent Complete,State FIPS Code,Site Latitude,Site Longitude",
    ],
)
def test_epa_daily_download_has_its_month_first(header):
    rows = (f"01/02/2020,AQS,60070008,{poc},{10 * poc},ug/m3 SC,17,1,100,06,39.5,-121.5" for poc in (1, 2))
    observations = read(text(header, *rows))
    assert series(observations) == [(*days("2020-01-02"), 15)]
    assert (observations.core["site_id"][0], observations.warnings) == ("060070008", ())


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (
            "location,city,country,utc,local,parameter,value,unit,latitude,longitude,attribution",
            "Centre,Town,IN,{utc},{local},{name},{value},µg/m³,20.5,78.5,x",
        ),
        (
            "location_id,sensors_id,location,datetime,lat,lon,parameter,units,value",
            "1,2,Centre,{local},20.5,78.5,{name},µg/m³,{value}",
        ),
        (
            "location_id,location_name,parameter,value,unit,datetimeUtc,datetimeLocal,timezone,latitude,longitude,"
            "country_iso,isMobile,isMonitor,owner_name,provider",
            "1,Centre,{name},{value},µg/m³,{utc},{local},Asia/Kolkata,20.5,78.5,,,,o,p",
        ),
    ],
)
def test_openaq_stamps_end_their_hour_on_the_local_clock(header, row):
    offset = dt.timedelta(hours=5, minutes=30)
    rows = [
        row.format(
            utc=f"{(end - offset).isoformat()}Z", local=f"{end.isoformat()}+05:30", name=name, value=value
        )
        for value, end in enumerate(ENDS)
        for name in ("pm25", "o3")
    ]
    with pytest.raises(InputError, match="'o3', 'pm25'"):
        read(text(header, *rows))
    assert series(read(text(header, *rows), filter={"parameter": "pm25"}, aggregate="day")) == ONE_DAY


def test_eea_csv_honors_validity_and_joins_sites_by_either_code():
    header = (
        "Countrycode,AirQualityStation,AirQualityStationEoICode,SamplingPoint,AirPollutant,AveragingTime,"
        "Concentration,UnitOfMeasurement,DatetimeBegin,DatetimeEnd,Validity,Verification"
    )
    rows = [
        f"XX,STA-XX1,XX1,SPO-1,PM10,hour,{hour},µg/m3,2020-01-01 {hour:02}:00:00 +01:00,x,{flag},1"
        for hour, flag in enumerate([-1, 2, *[1] * 21, -99])
    ]
    with pytest.raises(InputError, match=r"EEA.*no coordinates"):
        read(text(header, *rows))
    for site in ("STA-XX1", "XX1"):
        observations = read(text(header, *rows), text("site_id,lon,lat", f"{site},4,51"), aggregate="day")
        assert series(observations) == ONE_DAY
        assert fates(observations)["flagged_invalid"] == 2


def test_eea_parquet_files_in_an_archive():
    def member(code, kind="hour"):
        rows = [
            {
                "Samplingpoint": f"XX/SP_{code}",
                "Pollutant": code,
                "Start": end - dt.timedelta(hours=1),
                "End": end,
            }
            | {"Value": Decimal(value), "Unit": "ug.m-3", "AggType": kind, "Validity": 1, "Verification": 1}
            | {"ResultTime": end, "DataCapture": None, "FkObservationLog": "a"}
            for value, end in enumerate(ENDS)
        ]
        return as_parquet(rows).content

    sites = text("Sampling Point Id,Longitude,Latitude", "SP_8,4,51")
    archive = zipped({"a.parquet": member(8), "b.parquet": member(6001)})
    with pytest.raises(InputError, match=r"'NO2', 'PM2\.5'"):
        read(archive, sites)
    observations = read(archive, sites, filter={"parameter": "no2"}, aggregate="day")
    assert series(observations) == ONE_DAY
    assert (observations.layout.timezone, observations.layout.unit) == ("+01:00", "ug/m3")
    with pytest.raises(InputError, match="'AggType' holds several"):
        read(zipped({"a.parquet": member(8), "b.parquet": member(8, "day")}), sites)


def test_airnow_tech_uses_local_standard_time_and_its_qc_code():
    header = (
        "Agency,Site,Site AQS,Param,Param AQS,POC,Method,Duration,Date (UTC),Time (UTC),Date (LST),"
        "Time (LST),Offset (LST),Value,Unit,QC Code"
    )
    rows = [
        f"A,Creek,370000001,O3,44201,1,87,1 Hr,1/2/2020,5:00,1/2/2020,{hour}:00,-05:00,{hour},PPB,{code}"
        for hour, code in enumerate([9, *[0] * 22, 9])
    ]
    observations = read(text(header, *rows), text("site,lon,lat", "Creek,-78.9,35.9"), aggregate="day")
    assert series(observations) == [(*days("2020-01-02"), 11.5)]
    assert (fates(observations)["flagged_invalid"], observations.layout.unit) == (2, "ppb")
