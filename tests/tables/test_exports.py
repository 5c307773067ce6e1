"""Downloads from ENTSO-E and SMARD, read from the names of their columns alone."""

import pytest

from onlinesci.errors import InputError

MODEL = {"kind": "autoregressive"}


def test_entsoe(read, data_dir):
    fields = {
        "id": "MTU (CET/CEST)",
        "time": "MTU (CET/CEST)",
        "label": "Day-ahead Price [EUR/MWh]",
    }
    result = read(data_dir / "exports/entsoe_finland_2022.csv", model=MODEL, fields=fields)
    prices = [value for value in result.values if value is not None]
    assert len(prices) == 6455
    assert {type(price) for price in prices} == {float}
    assert len({covariate.id for covariate in result.covariates}) == len(result.lines) == 8761
    assert (result.column("time")[24], prices[0]) == ("2022-01-02T00:00:00Z", 46.6)


def test_entsoe_without_prices(read, data_dir):
    fields = {"time": "MTU (CET)", "label": "Day-ahead Price [Currency/MWh]"}
    with pytest.raises(InputError, match="holds no value: it is 'n/e' in all 8,761 rows"):
        read(data_dir / "exports/entsoe_no_prices_2018.csv", model=MODEL, fields=fields)


@pytest.mark.parametrize("table", [{}, {"timezone": "Europe/Berlin"}])
def test_smard(read, data_dir, table):
    label = "Deutschland/Luxemburg [€/MWh] Originalauflösungen"
    fields = {"id": "Datum von", "time": "Datum von", "label": label}
    result = read(data_dir / "exports/smard_2024.csv", model=MODEL, fields=fields, table=table)
    prices = result.values
    assert len(prices) == len(set(result.column("id"))) == 8784
    assert (min(prices), max(prices), sum(price < 0 for price in prices)) == (-135.45, 936.28, 457)
    assert len(set(result.column("time"))) == (8784 if table else 8783)
