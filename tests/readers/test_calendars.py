"""Assets that trade on different days, and the four kinds of gap that are no closed market."""

import holidays
import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from stagewise.model.notes import gather
from support import ROOT

CASES = ROOT / "tests" / "cases"
DAYS = pd.date_range("2022-01-04", "2023-12-29", name="date")
WORKDAYS = DAYS[DAYS.day_of_week < 5]


def walk(seed, days=DAYS):
    """Grows by exactly 10% a year from the first day to the last, and wanders in between."""
    noise = np.random.default_rng(seed).normal(0, 0.002, len(days)).cumsum()
    years = np.asarray((days - days[0]).days) / 365.25
    bridge = noise - noise[0] - (noise[-1] - noise[0]) * years / years[-1]
    return pd.Series(100 * 1.1**years * np.exp(bridge), days)


def listed_on(exchange, seed):
    closed = pd.DatetimeIndex(holidays.financial_holidays(exchange, years=[2022, 2023]))
    return walk(seed)[WORKDAYS.difference(closed)]


def joined(**assets):
    return pd.concat(assets, axis=1, sort=True).rename_axis("date")


def made_up_market(offset, *seeds):
    return [walk(seed)[WORKDAYS.delete(range(offset, 500, 31))] for seed in seeds]


COIN, NYC, LDN, SHG = walk(0), listed_on("XNYS", 1), listed_on("XLON", 2), listed_on("XSHG", 3)
GULF = walk(4)[~DAYS.day_of_week.isin([4, 5])]
PLAIN = joined(**{name: walk(seed)[WORKDAYS] for seed, name in enumerate("ABC")})
MIXES = {
    "coin and stock": joined(COIN=COIN, NYC=NYC),
    "two exchanges": joined(NYC=NYC, LDN=LDN),
    "three exchanges": joined(NYC=NYC, LDN=LDN, SHG=SHG),
    "Sunday to Thursday": joined(NYC=NYC, GULF=GULF),
    "everything": joined(COIN=COIN, GULF=GULF, SHG=SHG),
    "unknown exchanges": joined(
        **dict(zip("ABCD", made_up_market(7, 1, 2) + made_up_market(18, 3, 4), strict=True))
    ),
}
each_mix = pytest.mark.parametrize("prices", MIXES.values(), ids=MIXES)


def returns_of(prices):
    return prices.apply(lambda column: column.dropna().pct_change()).iloc[1:]


def read(path, together=False, **fields):
    return sw.HistoryFile(path=path, **fields).read(together=together)


def said(path, **fields):
    with gather() as notes:
        read(path, **fields)
    return " ".join(notes.remarks + notes.lines())


def held(path, warmup=0, **fields):
    market = {"name": "history", "path": path, **fields}
    return sw.compare(market, ["buy_and_hold"], warmup=warmup)


def figure(run, name):
    return run.metrics[name].item()


def growth(history):
    """A year's, by asset."""
    return np.expm1(np.log1p(history.returns).mean(axis=0) * history.periods_per_year)


@pytest.mark.parametrize(
    ("name", "fields", "metric", "right"),
    [
        ("weekend_min.csv", {"resample": "weekly"}, "wealth_mean", pytest.approx(1, abs=5e-4)),
        ("every_third_day.csv", {}, "mean", pytest.approx(0.408, abs=5e-4)),
        ("two_zones.csv", {}, "wealth_mean", pytest.approx(1.11919, abs=5e-6)),
        ("two_zones.csv", {}, "mean", pytest.approx(0.124, abs=5e-4)),
        ("golden_week.csv", {}, "wealth_mean", pytest.approx(1.03148, abs=5e-6)),
        ("golden_week.csv", {"calendar": "all"}, "wealth_mean", pytest.approx(1.03148, abs=5e-6)),
    ],
)
def test_known_cases(name, fields, metric, right):
    assert figure(held(CASES / name, **fields), metric) == right


def test_stocks_beside_a_coin_are_bought_after_the_warm_up():
    path = CASES / "crypto_with_stocks_from_tuesday.csv"
    prices = pd.read_csv(path, index_col=0).dropna()
    thirds = (prices.iloc[-1] / prices.iloc[60]).mean()
    assert figure(held(path, warmup=60), "wealth_mean") == pytest.approx(thirds)


@each_mix
@pytest.mark.parametrize("calendar", ["auto", "common", "all"])
@pytest.mark.parametrize("resample", [None, "daily", "weekly", "quarterly"])
def test_every_return_is_the_move_between_two_known_prices(prices, calendar, resample):
    for source in (prices, returns_of(prices)):
        history = read(source, calendar=calendar, resample=resample)
        dates = pd.DatetimeIndex(history.dates).fillna(prices.index[0])
        known = prices.ffill().loc[dates]
        np.testing.assert_allclose(history.returns, known.pct_change()[1:], atol=1e-12)
        assert history.priced[0].all()
        assert (history.priced if history.shut is None else history.priced | history.shut).all()
        years = (dates[-1] - dates[0]).days / 365.25
        assert len(history.returns) / history.periods_per_year == pytest.approx(years, rel=0.015)


@each_mix
def test_common_days_are_those_with_every_price(prices):
    for history in (read(prices, calendar="common"), read(prices, together=True)):
        assert np.array_equal(history.dates, prices.dropna().index)
    assert len(read(prices, calendar="all").dates) == len(prices)


def test_auto_drops_weekends_and_keeps_holidays():
    assert len(read(MIXES["coin and stock"]).dates) == len(NYC)
    history = read(MIXES["two exchanges"])
    assert (history.shut == MIXES["two exchanges"].isna().to_numpy()).all()
    assert "NYC on Saturday and Sunday" in (text := said(MIXES["coin and stock"]))
    assert "market.calendar=all keeps every row" in text
    assert "market.calendar=common keeps only" in said(MIXES["two exchanges"])
    assert "all take that of one day" in said(MIXES["two exchanges"], resample="weekly")


@each_mix
@pytest.mark.parametrize("fields", [{}, {"calendar": "all"}, {"resample": "weekly"}], ids=str)
@pytest.mark.parametrize("market", ["bootstrap", "var"])
def test_models_grow_as_the_record_does(prices, fields, market):
    with gather() as notes:
        world = sw.plugin("market", market, path=returns_of(prices), **fields).open()
    mean = world.told.moments(0, world.told.start, 30)[0][-1]
    assert (1 + mean) ** world.periods_per_year - 1 == pytest.approx(0.1, abs=0.008)
    assert "lack a price" not in " ".join(notes.lines())


def test_a_file_per_asset_reads_as_one_file(tmp_path):
    prices = MIXES["everything"]
    for asset in prices:
        prices[asset].dropna().rename("Close").to_csv(tmp_path / f"{asset}.csv")
    np.testing.assert_allclose(read(tmp_path).returns, read(prices).returns, atol=1e-12)


def test_no_price_is_carried_into_a_week_in_which_its_market_never_opened():
    history = read(MIXES["three exchanges"]["2023-09-25":"2023-10-13"], resample="weekly")
    assert history.priced[:, 2].tolist() == [True, False, True]
    assert history.shut[:, 2].tolist() == [False, True, False]


def test_a_long_holiday_closes_nothing_out():
    prices = MIXES["three exchanges"]["2023-08":"2023-11"]
    run = held(prices, haircut=1)
    assert figure(run, "wealth_mean") == pytest.approx((prices.iloc[-1] / prices.iloc[0]).mean())


@pytest.mark.parametrize(
    ("prices", "start", "first"),
    [
        (MIXES["coin and stock"], "2023-10-07", "2023-10-09"),
        (MIXES["three exchanges"], "2023-09-29", "2023-10-09"),
        (MIXES["three exchanges"]["2023-09-29":], None, "2023-10-09"),
        (MIXES["unknown exchanges"][7:], None, "2022-01-14"),
        (PLAIN.assign(B=PLAIN["B"][2:]), None, "2022-01-06"),
    ],
)
@pytest.mark.parametrize("calendar", ["auto", "all"])
def test_a_holiday_on_the_first_day_leaves_no_asset_out(prices, start, first, calendar):
    history = read(prices, start=start, calendar=calendar)
    assert history.when(0) == first and history.priced[0].all()
    assert f"starts at {first}" in said(prices, start=start, calendar="all")


def test_returns_that_begin_on_a_weekend_lose_nothing():
    prices = MIXES["coin and stock"]["2022-01-07":]
    for calendar in ("auto", "all"):
        history = read(returns_of(prices), calendar=calendar)
        assert history.priced[0].all() and history.catches_up
        assert (1 + history.returns).prod(axis=0) == pytest.approx(
            (prices.iloc[-1] / prices.iloc[0]).to_numpy()
        )
    lossy = returns_of(prices)
    lossy.loc["2022-03-09", "NYC"] = np.nan
    assert not read(lossy).catches_up and not read(returns_of(PLAIN)).catches_up


def blanked(prices, **rows):
    prices = prices.copy()
    for asset, where in rows.items():
        prices.iloc[where, prices.columns.get_loc(asset)] = np.nan
    return prices


RANDOM = np.random.default_rng(5).random((3, len(PLAIN))) * (np.arange(len(PLAIN)) > 0) + (
    np.arange(len(PLAIN)) == 0
)
GAPS = {
    name: pd.read_csv(CASES / f"{name}.csv", index_col=0, parse_dates=True)
    for name in ("halted", "thinly_traded", "late_listing_cap")
} | {
    "a few blanks": blanked(PLAIN, A=RANDOM[0] < 0.01, B=RANDOM[1] < 0.02, C=RANDOM[2] < 0.04),
    "two thin stocks": blanked(PLAIN, A=RANDOM[0] < 0.6, B=RANDOM[1] < 0.7),
    "a halt": blanked(PLAIN, B=slice(100, 108)),
    "a long halt of one of two": blanked(PLAIN[["A", "B"]], B=slice(100, 111)),
    "a long halt of two": blanked(PLAIN, A=slice(100, 115), B=slice(100, 115)),
    "listed together": blanked(PLAIN, A=slice(0, 8), B=slice(0, 8)),
    "delisted together": blanked(PLAIN, A=slice(-8, None), B=slice(-8, None)),
    "priced on Fridays": blanked(PLAIN, B=PLAIN.index.day_of_week != 4)[3:],
    "monthly blanks": blanked(PLAIN.resample("ME").last(), A=[3, 9, 14], B=[3, 9, 14]),
}


@pytest.mark.parametrize("prices", GAPS.values(), ids=GAPS)
def test_gaps_that_are_no_closed_market_stay(prices):
    history = read(prices, together=True)
    assert history.shut is None and history.periods_per_year in (12, 252)
    assert (history.priced == prices.notna().to_numpy()).all()


def test_stray_blanks_in_a_wide_file_hide_no_long_holiday():
    wide = joined(**{f"S{seed}": walk(seed)[WORKDAYS] for seed in range(10, 40)})
    stray = np.random.default_rng(1).random(wide.shape) < 0.02
    stray[0] = np.arange(30) == 4
    history = read(wide.mask(stray))
    assert history.shut is None and (history.priced == ~stray).all()
    history = read(wide.mask(stray).assign(SHG=SHG))
    assert history.shut.sum() == history.shut[:, -1].sum() == len(WORKDAYS) - len(SHG)


def test_a_halted_stock_is_closed_out_unless_its_market_is_said_to_be_closed():
    prices = GAPS["a halt"]
    ends = (prices.iloc[-1] / prices.iloc[0]).to_numpy()
    assert figure(held(prices, haircut=1), "wealth_mean") == pytest.approx(ends[[0, 2]].sum() / 3)
    assert "Blanks of B are taken for halts" in (text := said(prices))
    assert "set market.calendar=common" in text
    run = held(prices, haircut=1, calendar="common")
    assert figure(run, "wealth_mean") == pytest.approx(ends.mean())


def test_a_week_or_two_of_one_of_two_assets_is_a_closure_unless_all_is_set():
    prices = GAPS["a halt"][["A", "B"]]
    assert read(prices).shut[:, 1].sum() == 8 and read(prices, calendar="all").shut is None


@pytest.mark.parametrize("calendar", ["auto", "all"])
def test_a_delisting_beside_a_coin_counts_trading_days(calendar):
    prices = joined(COIN=COIN, A=PLAIN["A"], B=PLAIN["B"][:"2022-03-11"])[:"2022-04-01"]
    assert "closed out at 2022-03-21" in " ".join(held(prices, calendar=calendar).warnings)


def test_a_young_coin_has_no_weekend():
    prices = joined(OLD=COIN, NEW=walk(1)["2023-12-26":], BRIEF=walk(2)["2022-03-05":"2022-03-09"])
    assert read(prices).shut is None
    assert read(blanked(joined(A=COIN, B=walk(1))[:15], B=[4, 11])).shut is None


def test_one_common_day_cannot_be_resampled():
    returns = returns_of(MIXES["coin and stock"])["2022-01-07":"2022-01-09"]
    with pytest.raises(sw.InputError, match="no whole period"):
        read(returns, calendar="common", resample="weekly", kind="returns")


@pytest.mark.parametrize("calendar", ["auto", "all"])
@pytest.mark.parametrize("meaning", ["returns", "prices", "yield", "rate"])
def test_cash_earns_its_rate_on_any_calendar(calendar, meaning):
    account = pd.Series(1.04 ** ((NYC.index - DAYS[0]).days / 365.25), NYC.index)
    column = {"returns": account.pct_change(), "prices": account, "yield": 0 * account + 0.04}
    prices, fields = MIXES["coin and stock"], {"riskless": 0.04}
    if meaning in column:
        prices = prices.assign(RF=column[meaning])
        fields = {"riskless_column": "RF", "riskless_kind": meaning}
    history = read(prices, calendar=calendar, **fields)
    assert (1 + history.riskless).prod() == pytest.approx(account.iloc[-1], abs=5e-4)
    known = history.riskless_known[1:].mean() * history.periods_per_year
    assert known == pytest.approx(np.log(1.04), abs=0.008)


@pytest.mark.parametrize(("rate", "rows"), [(365, len(DAYS)), (252, len(NYC))])
def test_a_given_rate_picks_the_calendar_that_it_fits(rate, rows):
    for prices in (MIXES["coin and stock"], NYC.reindex(DAYS).to_frame("NYC")):
        history = read(prices, periods_per_year=rate)
        assert (len(history.dates), history.periods_per_year) == (rows, rate)


def test_a_plan_on_sunday_trades_stocks_and_values_the_coin_at_its_latest_price():
    prices = MIXES["coin and stock"][:"2023-12-17"]
    history = read(prices)
    assert history.priced[-1].all() and history.when(len(history.returns)) == "2023-12-15"
    assert history.prices.tolist() == prices.ffill().iloc[-1].tolist()


def stamped(prices, zone, hour=0, to="UTC"):
    local = (prices.index + pd.Timedelta(hours=hour)).tz_localize(zone)
    return prices.set_axis(local.tz_convert(to))


@pytest.mark.parametrize("to", ["UTC", "America/New_York", "Europe/Athens"])
@pytest.mark.parametrize(
    ("other", "zone"),
    [
        (LDN, "Europe/London"),
        (SHG, "Asia/Shanghai"),
        (LDN, "Pacific/Auckland"),
        (GULF, "Asia/Riyadh"),
        (COIN, "Europe/Berlin"),
    ],
)
def test_midnight_in_two_zones_is_one_day(other, zone, to):
    prices = joined(NYC=stamped(NYC, "America/New_York", to=to), B=stamped(other, zone, to=to))
    plain = read(joined(NYC=NYC, B=other))
    for history in (read(prices), read(returns_of(prices)[1:])):
        assert (history.dates[1:] == plain.dates[1:]).all()
        np.testing.assert_allclose(history.returns, plain.returns, atol=1e-12)


def test_shares_in_two_zones_are_valued_at_the_last_days_plain_close(tmp_path):
    for name, prices, zone in (("NYC", NYC, "America/New_York"), ("SHG", SHG, "Asia/Shanghai")):
        bars = pd.DataFrame({"Close": prices + 9, "Adj Close": prices})
        stamped(bars, zone).rename_axis("Date").to_csv(tmp_path / f"{name}.csv")
    history = read(tmp_path, end="2023-12-27")
    assert history.prices == pytest.approx([NYC["2023-12-27"] + 9, SHG["2023-12-27"] + 9])


def test_in_doubt_a_price_is_used_a_day_late():
    prices = joined(NYC=stamped(NYC, "America/New_York", 16), GULF=stamped(GULF, "Asia/Riyadh", 15))
    history = read(prices, end="2023-12-27")
    assert history.prices.tolist() == [NYC["2023-12-27"], GULF["2023-12-26"]]
    assert "12:00:00 counts for the next day. Dates without a time" in said(prices)


def test_closing_bells_keep_their_day(tmp_path):
    stamped(NYC, "America/New_York", 16).to_csv(tmp_path / "NYC.csv", header=["Close"])
    stamped(LDN, "Europe/London", 16.5).to_csv(tmp_path / "LDN.csv", header=["Close"])
    history, plain = read(tmp_path), read(joined(LDN=LDN, NYC=NYC))
    assert (history.dates == plain.dates).all()
    np.testing.assert_allclose(history.returns, plain.returns, atol=1e-12)


def test_a_second_value_for_one_day_is_not_dropped_silently():
    live = stamped(NYC, "America/New_York")
    live[live.index[-1] + pd.Timedelta("10:17:00")] = 123.0
    prices = joined(NYC=live, LDN=stamped(LDN, "Europe/London"))
    assert "'NYC' has two values for 2023-12-29" in said(prices) and read(prices).prices[0] == 123


@pytest.mark.parametrize(("rules", "rate"), [(("BME", "ME"), 12), (("W-FRI", "W-SUN"), 52)])
def test_spans_that_end_on_different_days_are_joined_at_the_later(rules, rate):
    a, b = (COIN[:"2023-10-01"].asfreq(rule) for rule in rules)
    history = read(joined(A=a, B=b))
    assert history.periods_per_year == rate and np.array_equal(history.dates, b.index)
    np.testing.assert_allclose(history.returns, np.c_[a.pct_change(), b.pct_change()][1:])
    assert "days apart" not in said(joined(A=a, B=b))


def test_month_starts_beside_month_ends_are_warned_of():
    assert "up to 30 days apart" in said(joined(A=COIN.asfreq("MS"), B=COIN.asfreq("ME")))


def test_markets_with_different_hours_need_a_key():
    hours = pd.date_range("2023-03-06", "2023-03-31 23:00", freq="h")
    coin = pd.Series(np.linspace(100, 130, len(hours)), hours)
    working = coin[hours.day_of_week < 5]
    stock, night = 1 / working.between_time("10:00", "16:00"), working.between_time("1:00", "7:00")
    prices = joined(COIN=coin, A=1e4 * stock)
    with pytest.raises(sw.InputError, match="A do not trade.*resample=daily.*common or all"):
        read(prices)
    daily = read(prices, resample="daily")
    assert daily.priced.all() and len(daily.dates) == 20
    assert daily.returns[0, 1] == pytest.approx(stock.iloc[13] / stock.iloc[6] - 1)
    assert len(read(prices, calendar="common").dates) == len(stock)
    run = held(prices[:100], calendar="all", haircut=1)
    moves = prices[:100].ffill().iloc[-1] / prices.iloc[10]
    assert figure(run, "wealth_mean") == pytest.approx(moves.mean())

    apart = joined(A=1e4 * stock, B=night)
    with pytest.raises(sw.InputError, match="never open together.*resample=weekly, or daily"):
        read(apart, calendar="common")
    for to, rows in (("daily", 20), ("weekly", 4)):
        history = read(apart, resample=to)
        assert history.priced.shape == (rows, 2) and history.priced.all()
        assert history.returns[-1, 1] == pytest.approx(
            night.resample({"daily": "B", "weekly": "W"}[to]).last().pct_change().iloc[-1]
        )
    assert len(read(apart, calendar="all").dates) == len(apart)


def test_hours_in_several_files_are_warned_of(tmp_path):
    for seed, zone in enumerate(["UTC", "Asia/Tokyo"]):
        hours = pd.date_range("2023-03-06", periods=100, freq="h", tz=zone, name="Date")
        walk(seed)[:100].set_axis(hours).to_csv(tmp_path / f"{seed}.csv", header=["Close"])
    assert "Give all files in one zone" in said(tmp_path)
