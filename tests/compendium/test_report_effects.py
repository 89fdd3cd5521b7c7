"""The opening with no question: each number is the oracle's, and no spelling changes a word.

The oracle has its own model matrices, written out below, and n x n algebra at the fit's variances.
"""

import html
import re
from functools import cache
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from oracle import Oracle
from robust_oracle import RobustOracle, satterthwaite
from scipy import stats

import crossedlib as cl
from crossedlib.compendium import book, report

pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")
LEVELS = {"f": ["new", "old"], "g": ["u", "v", "w"], "k": [0, 1]}


def of(d, name):
    return [1.0 * (d[name] == level) for level in LEVELS[name]]


def times(first, second):
    return [a * b for a in first for b in second]


class Model(NamedTuple):
    spellings: list
    columns: object  # of X, from the records with x in standard units
    claims: str  # the effects that the opening must give, where a|b is a by b
    lacking: str = ""  # the records to leave out


def cells(d):
    return times(of(d, "f"), of(d, "g"))


MODELS = [
    Model(["g", "0 + g", "C(g, Sum)"], lambda d: of(d, "g"), "g"),
    Model(["f + x", "scale(x) + 0 + f"], lambda d: [*of(d, "f"), d.x], "f x"),
    Model(["f * g", "g * f", "f / g", "0 + f:g", "C(f, Sum) * g"], cells, "f|g f g"),
    Model(["f * g", "g / f", "0 + g:f"], cells, "", lacking="f == 'old' and g == 'w'"),
    Model(["f * x", "f * scale(x)", "0 + f / x"], lambda d: times(of(d, "f"), [1, d.x]), "x|f x f"),
    Model(["g * x", "poly(x, 1) * g"], lambda d: times(of(d, "g"), [1, d.x]), "x|g x g"),
    Model(["k * f", "C(k) * f"], lambda d: times(of(d, "k"), of(d, "f")), "f|k f k"),
    Model(["x * z", "z * scale(x)"], lambda d: times([d.x**0, d.x], [1, d.z]), "x z"),
    Model(
        ["f * poly(x, 2)", "f * (scale(x) + I(scale(x)**2))"],
        lambda d: times(of(d, "f"), [1, d.x, d.x**2]),
        "f",
    ),
    Model(["g + log(z)", "log10(z) + g"], lambda d: [*of(d, "g"), np.log(d.z)], "g"),
    Model(["f * g * k", "0 + k:g:f + f:g"], lambda d: times(cells(d), of(d, "k")), ""),
    Model(["1"], lambda d: [d.x**0], ""),
]
# The origin and unit of x, the unit of y, the response, whether robust, and the confidence.
SETTINGS = [
    (50, 10, 1, "y", False, 0.95),
    (1e9, 1e4, 1e-6, "y", True, 0.95),
    (0, 1e-8, 1e5, "y", False, 0.8),
    (50, 1, 0.1, "log(w)", True, 0.9),
]


def records(model, seed):
    """10 rows by 8 columns, less some, with effects of sizes that give both verdicts."""
    rng = np.random.default_rng([23, seed])
    d = pd.DataFrame(np.indices((10, 8)).reshape(2, -1).T, columns=["row", "col"])
    d = d.assign(**{name: rng.choice(levels, 80) for name, levels in LEVELS.items()})
    d = d.assign(x=rng.normal(size=80), z=rng.lognormal(size=80))
    X = np.transpose(model.columns(d))
    d["y"] = 5 + X @ rng.normal(size=X.shape[1]) * rng.choice([0.1, 1]) + rng.normal(size=80)
    d["y"] += 1.5 * rng.normal(size=10)[d["row"]] + 0.5 * rng.normal(size=8)[d["col"]]
    d = d.sample(74, random_state=seed)
    return d[~d.eval(model.lacking)] if model.lacking else d


class Truth:
    """Every quantity that an opening may name."""

    def __init__(self, model, d, theta, unit, confidence):
        self.model, self.d, self.unit, self.confidence = model, d, unit, confidence
        X = np.transpose(model.columns(d))
        self.seen = X.any(axis=0)
        self.plain = o = Oracle(d, X[:, self.seen], theta)
        self.robust = cache(lambda: RobustOracle(d, X[:, self.seen], theta))
        self.ZZ = [ZZ for ZZ, variance in zip(o.ZZ, theta, strict=True) if variance > 0]
        PZ = [o.P @ ZZ for ZZ in self.ZZ]
        information = [[o.y @ s @ t @ o.P @ o.y - np.trace(s @ t) / 2 for s in PZ] for t in PZ]
        self.B = np.linalg.inv(information)

    def mean(self, d, **values):
        line = np.mean(self.model.columns(d.assign(**values)), axis=1)
        return line[self.seen] * (np.nan if line[~self.seen].any() else 1)

    def changes(self, name, d):
        if name in LEVELS:
            first, *rest = (self.mean(d, **{name: level}) for level in LEVELS[name])
            return np.array(rest) - first
        slope = self.mean(d, **{name: d[name] + 1}) - self.mean(d)  # only straight lines have one
        return slope[None] / (self.unit if name == "x" else 1)

    def by(self, name, by):
        return [self.changes(name, self.d[self.d[by] == level]) for level in LEVELS[by]]

    def line(self, L, robust):
        o = self.plain
        a, variance = L @ o.gls, L @ o.C @ L
        slopes = np.array([a @ ZZ @ a for ZZ in self.ZZ]) / variance
        df = 2 / (slopes @ self.B @ slopes)
        if robust:
            oracle = self.robust()
            share, df = satterthwaite(1, df, *oracle.fixed(L / np.sqrt(L @ oracle.C @ L)))
            variance *= share
        value, se = a @ o.y, variance**0.5
        half = se * stats.t.ppf((1 + self.confidence) / 2, df)
        p = 2 * stats.t.sf(abs(value / se), df)
        return {"ends": np.array([value, value - half, value + half]), "se": se, "df": df, "p": p}

    def test(self, name, by, robust):
        L = self.changes(name, self.d)
        if by:
            first, *rest = self.by(name, by)
            L = np.vstack([each - first for each in rest])
        axes = np.linalg.eigh(L @ self.plain.C @ L.T).eigenvectors.T @ L
        lines = pd.DataFrame([self.line(axis, False) for axis in axes])
        F = np.mean([(ends[0] / se) ** 2 for ends, se in lines[["ends", "se"]].to_numpy()])
        mean = np.mean(lines["df"] / (lines["df"] - 2))
        q, df = len(L), 2 * mean / (mean - 1)
        if robust:
            F, q, df = self.robust().f_test(L.T, F, df)
        return [q, df, F, stats.f.sf(F, q, df)]


NUMBER = r"(?<![\w“])(?:< ?)?-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?"


def assert_numbers(text, expected):
    """All the text's numbers, each to its last digit."""
    found = re.findall(NUMBER, text)
    assert len(found) == len(expected), (text, expected)
    for shown, value in zip(found, expected, strict=True):
        shown = shown.replace(",", "")
        if shown.startswith("<"):
            assert value < float(shown[1:]), (text, expected)
        else:
            digits, _, exponent = shown.partition("e")
            place = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
            assert abs(float(shown) - value) <= place / 2 + 1e-6 * abs(value), (text, expected)


def cleaned(text):
    text = html.unescape(text).replace("\\", "").replace("**", "").replace("−", "-")
    return " ".join(text.split())


@pytest.fixture
def opening(monkeypatch, tmp_path):
    """Gives the leading paragraphs, the other prose, and the tables."""
    said, tables = [], []
    plt.switch_backend("agg")
    monkeypatch.setattr(book, "say", said.append)
    monkeypatch.setattr(book, "table", lambda table, **_: tables.append(table))
    monkeypatch.setattr(book, "figure", lambda figure, *_, **__: plt.close(figure))
    monkeypatch.setattr("crossedlib._results._pivots.POINTS", 2**10)

    def opened(fit, data, confidence=0.95):
        del said[:], tables[:]
        report.findings(fit, {"row": fit.random_effects("row", confidence=confidence)}, data=data)
        shown = [table.map(cleaned).to_numpy().tolist() for table in tables]
        return [*map(cleaned, said[0].split("\n\n"))], cleaned(said[1]), shown

    return opened


def check_paragraph(text, truth, robust):
    """Hold a paragraph to the oracle, and return the effect that it gives."""
    alpha = 1 - truth.confidence
    if found := re.search(r"the (?:effect of (\w)|mean of \S+) depends on (\w)", text, re.I):
        name, by = found.groups() if found[1] else (found[2], None)
        expected = truth.test(name, by, robust)
        assert text.startswith("No clear") == (expected[-1] > alpha)
        if by:
            assert re.findall(rf"\) where {by} is “(\w+)”", text) == [*map(str, LEVELS[by])]
            step = (
                "as {} goes from “{}” to “{}”".format(name, *LEVELS[name])
                if name in LEVELS
                else name
            )
            assert f"{step} is" in text
            expected += [v for (L,) in truth.by(name, by) for v in truth.line(L, robust)["ends"]]
        assert_numbers(text, expected)
        return f"{name}|{by}" if by else name

    found = re.search(r"unit of (\w)|(?:where|as) (\w) (?:is|goes from) “(\w+)” (than|to)", text)
    if not found:
        assert_numbers(text, [])
        return None
    name = found[1] or found[2]
    assert found[1] or found[3] == str(LEVELS[name][found[4] == "than"])
    line = truth.line(truth.changes(name, truth.d)[0], robust)
    assert text.startswith("No clear") == (line["p"] > alpha)
    value, *limits = line["ends"] * (-1 if " lower " in text else 1)
    expected = [value, 100 * truth.confidence, *sorted(limits), line["se"], line["p"]]
    if "log(w)" in text:
        expected += [*100 * np.expm1(line["ends"])]
    assert_numbers(text, expected)
    return name


def check_means(table, truth, robust):
    for label, *shown in table:
        names, labels = (part.split(" × ") for part in label.split(": "))
        values = {n: int(v) if n == "k" else v for n, v in zip(names, labels, strict=True)}
        own = truth.d[(truth.d[names] == pd.Series(values)).all(axis=1)]
        ends = truth.line(truth.mean(truth.d, **values), robust)["ends"]
        assert_numbers(" ".join(shown), [*ends, own["y"].mean()])


@pytest.mark.parametrize("seed", range(len(MODELS) * len(SETTINGS)))
def test_every_number_is_the_oracle_s_in_every_spelling(opening, seed):
    model, setting = MODELS[seed // len(SETTINGS)], SETTINGS[seed % len(SETTINGS)]
    origin, unit, y_unit, response, robust, confidence = setting
    d = records(model, seed)
    d = d.assign(y=y_unit * d["y"])
    data = d.assign(x=origin + unit * d["x"], w=np.exp(d["y"].clip(upper=50)))
    # The settings take the other spellings in turn.
    others = model.spellings[1:]
    spellings = [model.spellings[0], *(others[seed % len(others) :][:1] if others else [])]
    fits = [cl.fit(f"{response} ~ {each} + (1|row) + (1|col)", data) for each in spellings]
    fits = [fit.robust() if robust else fit for fit in fits]
    (lead, more, tables), *same = (opening(fit, data, confidence) for fit in fits)
    assert all((each[0], each[2]) == (lead, tables) for each in same)

    intervals = fits[0].variance_intervals(confidence)
    truth = Truth(model, d, intervals["variance"].to_numpy(), unit, confidence)
    spreads = re.findall(
        r"The \d+ levels of (row|col) (.*?): their SD is (.*?)\)", " ".join(lead) + more
    )
    assert [factor for factor, *_ in spreads] == (["row", "col"] if model is MODELS[-1] else [])
    for factor, verdict, text in spreads:
        assert_numbers(text, np.sqrt(intervals.loc[factor, ["variance", "lower", "upper"]]))
        assert ("differ" in verdict) == (intervals["lower"][factor] > 0)
    for (_, *shown), line in zip(tables[-1], intervals.itertuples(), strict=True):
        sds = np.sqrt([line.variance, line.lower, line.upper])
        assert_numbers(" ".join(shown), [*sds, line.variance, 100 * line.share])

    claims = [check_paragraph(text, truth, robust) for text in lead if "levels of" not in text]
    assert [claim for claim in claims if claim] == model.claims.split()
    has_categories = re.search(r"\b[fgk]\b", model.spellings[0])
    assert len(tables) == (2 if has_categories else 1)
    check_means(tables[0] if has_categories else [], truth, robust)

    if robust and model.claims:
        usual = re.search(r"own figures are (.*? for \w(?: by \w)?)\.", more)[1].split("; ")
        for text, claim in zip(usual, model.claims.split(), strict=True):
            name, _, by = claim.partition("|")
            assert text.endswith(" for " + claim.replace("|", " by "))
            if "F(" in text:
                assert_numbers(text, truth.test(name, by, False))
            else:
                line = truth.line(truth.changes(name, d)[0], False)
                assert_numbers(text, [line["se"], line["p"]])


def test_each_group_s_line_is_drawn_over_its_own_records(opening, monkeypatch):
    figures, d = [], records(MODELS[8], 0)
    monkeypatch.setattr(book, "figure", lambda figure, *_, **__: figures.append(figure))
    fit = cl.fit("y ~ f * poly(x, 2) + z + (1|row) + (1|col)", d)
    opening(fit, d)
    (ax,) = figures[0].axes
    plt.close(figures[0])
    for line, label in zip(ax.lines, ax.get_legend().get_texts(), strict=True):
        x, y = line.get_data()
        new = pd.DataFrame({"x": x, "f": label.get_text(), "z": d["z"].mean()})
        np.testing.assert_allclose(y, fit.predict(new, terms=[])["prediction"])
        assert [x[0], x[-1]] == list(d["x"][d["f"] == label.get_text()].agg(["min", "max"]))


def test_the_file_of_means_keeps_every_category_that_can_be_estimated(opening, tmp_path):
    d = records(MODELS[3], 0)
    d["k"] = np.take(["a b", "a  b"], d["k"])
    fit = cl.fit("y ~ C(f) * g + k + (1|row) + (1|col)", d)
    book.start(tmp_path)
    report.fixed_effects(fit.robust(), fit.robust().anova(), data=d)
    saved = pd.read_csv(next(tmp_path.glob("tables/*adjusted_means.csv")), index_col=[0, 1])
    assert list(saved)[:4] == ["mean", "lower", "upper", "observed_mean"]
    assert saved.groupby("term").size().to_dict() == {"C(f)": 1, "g": 2, "k": 2, "C(f):g": 5}
    moved = fit.predict(d.assign(f="old", g="v"), terms=[])["prediction"]
    assert saved["mean"]["C(f):g", "old × v"] == pytest.approx(moved.mean())
    for prefix, each in [("", fit), ("robust_", fit.robust())]:
        expected = each.adjusted_means("k", d)["lower"]
        assert dict(saved[f"{prefix}lower"]["k"]) == pytest.approx(dict(expected))


def test_without_the_fitted_table_the_opening_shows_the_f_tests(opening):
    d = records(MODELS[1], 0)
    fit = cl.fit("y ~ f + x + (1|row) + (1|col)", d)
    with pytest.warns(cl.CrossedWarning, match="not the data that were fitted"):
        assert opening(fit, d.assign(x=-d["x"]))[2] == (tables := opening(fit, None)[2])
    for (_, *shown), (_, test) in zip(tables[0], fit.anova().iterrows(), strict=True):
        assert_numbers(" ".join(shown), test)


def test_a_robust_interval_on_few_df_has_the_model_s_beside_it(opening):
    d = records(MODELS[1], 0).query("col < 3")
    d = d.assign(y=d["y"] + 3 * (d["f"] == "old") * d["col"])
    fit = cl.fit("y ~ f + (1|row) + (1|col)", d)
    usual, robust = (each.fixed_effects.iloc[1] for each in (fit, fit.robust()))
    assert robust["df"] < 3 and usual["df"] > 10
    beside = re.search(r"very few levels.*model's change is (.*?)\)", opening(fit.robust(), d)[1])
    assert_numbers(beside[1], usual[["estimate", "lower", "upper"]])


@pytest.mark.parametrize("name", ["log2", "log10"])
def test_a_percentage_is_the_same_in_any_base(opening, name):
    d = records(MODELS[1], 0).eval("w = exp(y / 10)")
    line = cl.fit("log(w) ~ f + (1|row) + (1|col)", d).fixed_effects.iloc[1]
    (said,), *_ = opening(cl.fit(f"{name}(w) ~ f + (1|row) + (1|col)", d), d)
    ends = line[["estimate", "lower", "upper"]].to_numpy()
    assert_numbers(said.partition("geometric mean")[2], 100 * np.expm1(ends))


def test_the_page_says_where_the_robust_verdict_is_not_the_model_s(opening):
    met = set()
    for shift in np.arange(0, 3, 0.5):
        d = records(MODELS[-1], 0)
        d["y"] += (d["f"] == "old") * (shift + (d["row"] - 4.5) / 1.5)
        fit = cl.fit("y ~ f + (1|row) + (1|col)", d)
        usual, robust = (each.fixed_effects["p"].iloc[1] < 0.05 for each in (fit, fit.robust()))
        assert ("the two disagree" in opening(fit.robust(), d)[1]) == (usual != robust)
        met.add(usual != robust)
    assert met == {True, False}
