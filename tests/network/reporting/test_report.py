"""What the page and the terminal say, and in which order."""

import csv
import io
import re
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from rich.console import Console

from gridhedge.cli import main
from gridhedge.formulations.io.json_codec import from_data, to_data
from gridhedge.formulations.results.result import Status
from gridhedge.network import Plan, plan, read_results
from gridhedge.network.reporting import summary
from gridhedge.network.reporting.html import page
from gridhedge.network.reporting.tables import as_csv, plan_tables
from gridhedge.network.reporting.terminal import render
from studies import GRID, SHEDDING, TURBINE, chain, write_study

NASTY = "=<i>[red]$x^$\x1b[2J"
BATTERY = {"kind": "battery", "capacity_mw": 0.25, "energy_mwh": 1.0, "max_units": 4}
BATTERY |= {"investment_per_unit": 1000.0, "lifetime_years": 10, "modes": False}
WIND = {"kind": "renewable", "name": "wind", "profile": "wind", "capacity_mw": 0.5}
WIND |= {"investment_per_mw": 175_200.0, "lifetime_years": 10}


def printed(found, width=100, **options):
    console = Console(width=width, file=io.StringIO())
    console.print(render(found, **options))
    return console.file.getvalue()


def captions(text):
    return re.findall("<figcaption>(.*?)</figcaption>", text)


def at_a_site(folder, *assets, **keys):
    finance = {"currency": "EUR", "discount_rate": 0.0}
    usual = {"feeder": None, "site": {"load_mw": 1.0}, "format": 2, "finance": finance}
    return plan(chain(folder, GRID, *assets, **usual | keys))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    outage = [{"hours": 2, "critical_share": 0.25}]
    return at_a_site(tmp_path_factory.mktemp("site"), BATTERY | {"name": "store"}, outage=outage)


@pytest.fixture(scope="module")
def failing(tmp_path_factory):
    """It plans for the mean day, and the voltage falls too low at 18:00 on the 20th of 30."""
    home = np.full(30 * 24, 0.5)
    home[19 * 24 + 18] = 1.0
    keys = {"uncertainty__model": "deterministic", "flow__voltage_min_pu": 0.985}
    return plan(chain(tmp_path_factory.mktemp("chain"), GRID, columns={"home": home}, **keys))


def test_the_key_figures_are_those_worked_by_hand(tmp_path):
    """The unit gives 0.2 MW on average, which saves 0.2 × 8,760 × 50 a year: its own price."""
    found = at_a_site(tmp_path, WIND, columns={"home": 0.5})
    assert summary.what_to_build(found)[1] == ["wind", "0.5 MW", "site", "87,600", "8,760"]
    assert {own.name: own.value for own in summary.key_figures(found)} == {
        "Capital cost": "87,600 EUR",
        "Running cost": "131,400 EUR",
        "Saving": "87,600 EUR",
        "Payback": "1.0 years",
        "Net present value": "788,400 EUR",
        "Cost of energy": "32.00 EUR",
    }
    assert summary.yearly_costs(found, found.replay)[-1] == ("total", "140,160")
    assert "scaled up from 2 days" in printed(found)
    rows = {row[0]: row[1:3] for row in plan_tables(found)["finance"]}
    assert rows["saving"] == (pytest.approx(87_600), "EUR a year")


@pytest.mark.parametrize(("basis", "years"), [("a day", 1 / 365), ("a year", 1), ("3 years", 3)])
def test_a_cost_is_for_a_year_whatever_the_basis(failing, basis, years):
    (figure,) = summary.key_figures(replace(failing, basis=basis, finance=None))
    assert figure.value == summary.amount(failing.replay.cost / years)


def test_the_terminal_fits_one_screen_and_ends_with_the_proof(site):
    text = printed(site)
    assert len(text.splitlines()) <= 24
    order = "The plan holds", "MW, 1 MWh", "Capital cost", "does not ride", "is met", "series share"
    places = [text.index(words) for words in (*order, "Proven")]
    assert places == sorted(places)
    assert "voltage" not in printed(site, details=True)


def test_details_add_the_models_tables(tmp_path, capsys):
    command = ["plan", str(write_study(tmp_path)), "--set", 'asset=[{kind="grid", buy_per_mwh=1}]']
    for flags in ([], ["--details"]):
        assert main(command + flags) == 0
        assert ("line losses" in capsys.readouterr().out) == bool(flags)


def test_a_sites_page_has_its_charge_and_outage_but_no_voltages(site):
    text = page(site)
    sections = ["What to build", "What it costs and saves", "Operation", "Outages", "Inputs"]
    assert re.findall("<h2>(.*?)</h2>", text) == [*sections, "The proof"]
    assert "charge, %" in text
    assert "critical_share = 0.25" in text
    assert not re.search("voltage|Where it is built|worst case beside", text)


def test_a_plan_that_fails_says_so_and_its_worst_hour_is_marked(failing):
    verdict, own = summary.verdict(failing), failing.sketch
    assert (failing.result.status, verdict.level) == ("optimal", "bad")
    assert "lowest voltage of 0.985 p.u. It fails on 1 of them." in verdict.reasons[0]
    assert "covers only the model's own scenarios" in verdict.reasons[1]
    (week,) = own.weeks
    assert week.reasons == ("the peak load", "the worst voltage")
    assert week.voltage[0].argmin() == week.days["2020-03-20"] + 18
    assert own.daily_voltage.ends[0].argmin() == 19
    text = page(failing)
    assert captions(text)[0].endswith("2020-03-17 to 2020-03-23")
    assert re.search(r"Worst hour: 0\.97\d+ p\.u\. at bus 3, 2020-03-20 at 18:00", text)


def test_an_outage_that_is_not_met_does_not_hold(site):
    missed = replace(site.replay.outages[0], is_met=False)
    found = replace(site, replay=replace(site.replay, outages=(missed,)))
    assert "does not ride through the outage of 2 h" in summary.verdict(found).reasons[0]
    assert "NOT met" in printed(found)


def test_shed_load_is_in_the_headline(tmp_path):
    """0.2 MWh in two days."""
    found = plan(chain(tmp_path, GRID | {"import_limit_mw": 0.8}, SHEDDING))
    verdict = summary.verdict(found)
    assert verdict.headline == "The plan holds, but sheds load"
    assert float(re.search(r"sheds (\S+) MWh a year", verdict.reasons[1])[1]) == pytest.approx(
        36.5, rel=0.1
    )
    assert "the most shed load" in found.sketch.weeks[0].reasons


def test_a_plan_without_a_proof_or_a_replay_is_not_called_good(site):
    stopped = replace(site, result=replace(site.result, status=Status.STOPPED, message="too slow"))
    assert summary.verdict(stopped).headline == "The plan holds, but is not proven optimal"
    assert "too slow" in printed(stopped)
    unchecked = replace(stopped, replay=None, finance=None, _sketch=None)
    assert summary.verdict(unchecked).level == "caution"
    assert "unchecked on the real data" in page(unchecked)


def test_an_infeasible_study_has_its_reason_and_no_money(tmp_path):
    found = plan(chain(tmp_path, GRID, TURBINE, feeder__rating_mva=0.1))
    for text in (unescape(page(found)), printed(found, 999)):
        assert "No plan meets the study's limits" in text
        assert found.result.message.splitlines()[0] in text
        assert "Cost a year" not in text


def test_stored_results_draw_the_same_page(site):
    assert page(from_data(Plan, to_data(site), "plan")) == page(site)


def test_results_without_a_replay_show_the_mean_day():
    text = page(read_results(Path(__file__).parents[2] / "released/fa08b6d/small/plan"))
    assert captions(text)[0] == "The dispatch at mean loads and output"
    assert "in the model, with the investment" in text


def test_users_text_stays_text(tmp_path):
    keys = {"name": NASTY, "finance": {"currency": NASTY}, "outage": [{"hours": 1}]}
    found = at_a_site(tmp_path, BATTERY | {"name": NASTY}, **keys)
    text = page(found)
    assert "<i>" not in text
    assert re.search(r"<text[^>]*>=&lt;i&gt;\[red\]\$x\^\$", text)
    shown = printed(found, 400, details=True)
    assert "\x1b" not in shown
    assert shown.count("=<i>[red]$x^$\\x1b[2J") > 6
    rows = list(csv.reader(io.StringIO(as_csv(plan_tables(found)["finance"]).decode("utf-8-sig"))))
    assert rows[1][2] == f"'{NASTY}"
