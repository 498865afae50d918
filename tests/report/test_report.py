import csv
import html.parser
import io

import numpy as np
import pytest

import torchddc as ddc
from gallery.latent_regime import latent_regime
from gallery.retirement import retirement
from tests import plain
from tests.plain import close

NAMES = ["cost_%&<b>", r"=SUM(A1) $\bad{$"]


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self.sources = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


@pytest.fixture
def awkward():
    model = plain.small_bus()
    model = model.replace(
        parameters=dict(zip(NAMES, (4.0, 50.0), strict=True)),
        utility=ddc.Linear(model.utility.features),
        choices=["a", "$^"],
    )
    return model, ddc.simulate(model, model.defaults, agents=40, periods=40)


def test_fits_side_by_side_keep_text_as_text(awkward):
    model, panel = awkward
    fits = {
        "<i>full": ddc.estimate(model, panel),
        "held": ddc.estimate(model, panel, ddc.CCP(), fixed=NAMES[:1]),
        "bad": ddc.estimate(model, panel, start=[np.nan, 1]),
    }
    table = ddc.report.table(fits)
    assert (
        f"{float(fits['<i>full'].params[0]):.3f}" in str(table)
        and "(fixed)" in str(table)
        and "FAILED: not finite" in str(table)
    )
    assert (
        r"cost\_\%\&\textless{}b\textgreater{} &" in table.to_latex()
        and r"\$\textbackslash{}bad\{\$" in table.to_latex()
    )
    page = Page(table._repr_html_())
    assert not page.tags & {"b", "i"} and {*NAMES, "<i>full"} <= set(page.text)
    assert [row["parameter"] for row in csv.DictReader(io.StringIO(table.to_csv()))][:2] == [
        NAMES[0],
        "'" + NAMES[1],
    ]
    close(table.to_frame()["estimate"][:2], fits["<i>full"].params)


def test_a_studys_report_is_self_contained(awkward, tmp_path):
    results = ddc.monte_carlo(
        awkward[0],
        {"../<b>": ddc.NFXP(), "_$x^$": ddc.CCP()},
        agents=[20, 40],
        periods=30,
        replications=12,
        store=tmp_path / "store",
    )
    ddc.report.write_report(results, tmp_path)
    page = Page((tmp_path / "report.html").read_text())
    assert len(page.sources) == 4 and all(
        source.startswith("data:image/png") for source in page.sources
    )
    assert "b" not in page.tags and "../<b>" in page.text
    figures = {"distributions-1.png", "distributions-2.png", "rmse_by_size.png", "rmse_by_time.png"}
    assert {path.name for path in tmp_path.iterdir()} == {
        "store",
        "report.html",
        "summary.txt",
        "summary.csv",
        "summary.tex",
        *figures,
    }


def test_plots_draw_the_right_numbers(awkward):
    model, panel = awkward
    fit = ddc.estimate(model, panel)
    solution, profile = (
        ddc.solve(model, fit.params),
        ddc.analysis.profile(model, panel, parameter=NAMES[1], values=[30, 50, 70]),
    )
    band = ddc.analysis.counterfactual(model, fit, draws=20).baseline.ccp[:, 1]
    for figure, expected in [
        (ddc.report.plot_ccp(model, fit, panel), solution.ccp[panel.state.unique(), 1]),
        (ddc.report.plot_values(model, fit), solution.value),
        (ddc.report.plot_profile(profile), profile.log_likelihood - fit.log_likelihood),
        (ddc.report.plot_band({"a$^$": band, "b": band}), solution.ccp[:, 1]),
    ]:
        close(figure.axes[0].lines[0].get_ydata(), expected)
        figure.savefig(io.BytesIO())


def test_named_states_are_drawn_against_a_variable_or_the_period():
    regime, ageing = latent_regime(states=4), retirement(horizon=3)
    panel = ddc.simulate(regime, regime.defaults, agents=20, periods=5)
    lives = ddc.simulate(ageing, ageing.defaults, agents=20)
    with pytest.warns(UserWarning, match="by='x'"):
        numbered = ddc.report.plot_ccp(regime, regime.defaults, panel)
    for figure, label in [
        (ddc.report.plot_ccp(regime, regime.defaults, panel, by=None), "x"),
        (ddc.report.plot_ccp(regime, regime.defaults, panel.hide("x"), by=None), "bad"),
        (numbered, "state"),
        (ddc.report.plot_ccp(ageing, ageing.defaults, lives, by=None), "period"),
        (ddc.report.plot_values(ageing, ageing.defaults, by=None), "years"),
    ]:
        assert figure.axes[0].get_xlabel() == label and (figure.axes[0].get_xticks() % 1 == 0).all()
