"""Real files, as their publishers saved them. The answers were worked out apart from this code."""

import warnings

import pytest

from dengue_jax import DengueWarning, read_cases, spectrum

OPENDENGUE = "Temporal_extract_SEARO_V1_3.zip"
JAKARTA_MONTHS = {"where": {"full_name": "INDONESIA, DKI JAKARTA", "T_res": "Month"}}


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        (OPENDENGUE, JAKARTA_MONTHS, "232 261249 2004-01-01 2024-07-01"),
        ("infodengue_fortaleza.csv", {}, "575 271916 2013-12-29 2024-12-29"),
        (
            "singapore_moh.csv",
            {"where": "disease=Dengue Fever"},
            "453 119554 2012-01-01 2020-08-30",
        ),
        (
            "chap_laos.csv",
            {"where": "location=Vientiane[prefecture]"},
            "36 8718 2010-01-01 2012-12-01",
        ),
        ("jakarta_districts.csv", {}, "62 26115 2015-01-01 2020-12-01"),
        ("tabnet_brazil_2025.csv", {}, "53 1663284 2024-12-29 2025-12-28"),
        ("semarang_2024.xlsx", {"year": 2024}, "12 323 2024-01-01 2024-12-01"),
    ],
)
def test_sample(samples, file, options, expected):
    warnings.simplefilter("ignore", DengueWarning)
    summary = read_cases(samples / file, **options).summary()
    assert "{periods} {total_cases} {first_start} {last_start}".format(**summary) == expected


def test_spectrum_of_opendengue_jakarta(samples, monkeypatch):
    monkeypatch.setenv("DENGUE_JAX_OPENDENGUE", str(samples / OPENDENGUE))
    series = read_cases("opendengue:Jakarta", start=2008, end=2021)
    assert (series.observed.sum(), len(series)) == (165, 168)
    assert spectrum(series).periods_weeks[:3] == pytest.approx([52.2, 73.0, 146.1], abs=0.1)
