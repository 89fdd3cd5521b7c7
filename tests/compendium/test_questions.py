"""The openings for a gauge, for raters and for a ranking: each number is the one that it names."""

import html
import math
import re
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from anova_oracle import CROSSED, line, study, variances
from scipy import stats

import crossedlib as cl
from crossedlib._figure_text import distinct
from crossedlib._results import _leaders, _raters
from crossedlib.compendium import book, report
from crossedlib.compendium.report import _checking, _words

pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")

ADDITIVE = "y ~ (1|part) + (1|operator)"
NUMBER = r"(−?\d[\d,]*(?:\.\d+)?(?:e[−+]\d+)?%?)"
LIMITS = rf"\((?:[\d.]+% interval )?{NUMBER} to {NUMBER}\)"
DRAWN = 0.02  # for limits from the oracle's random pivots, whose own error is up to about 0.5%


@pytest.fixture
def page(tmp_path, monkeypatch):
    """A function that runs part of a report, without its figures, and gives its plain text."""
    texts = []
    plt.switch_backend("agg")
    monkeypatch.setattr(book, "_show", lambda data, metadata=None: texts.append(data))
    monkeypatch.setattr(book, "figure", lambda fig, *_, **__: plt.close(fig))

    def run(section, *arguments, **options):
        texts.clear()
        section(*arguments, **options)
        text = " ".join(data.get("text/markdown") or data["text/plain"] for data in texts)
        return " ".join(html.unescape(text.replace("**", "")).split())

    with plt.rc_context():
        book.start(tmp_path)
        yield run


def opening(page, fit, confidence=0.95, top=None, lowest_first=False, **question):
    factor = question.get("rank", fit.factors[0])
    league = report.league(fit, factor, confidence=confidence, top=top, lowest_first=lowest_first)
    return page(report.findings, fit, {factor: league}, **question)


def says(text, pattern, expected, rel=1e-5):
    """The numbers at # and in the brackets at @ are these, to the last digit that each shows."""
    found = re.search(pattern.replace("#", NUMBER).replace("@", LIMITS), " ".join(text.split()))
    assert found, (pattern, text)
    for spelt, value in zip(found.groups(), np.atleast_1d(expected), strict=True):
        digits, _, power = spelt.replace("−", "-").replace(",", "").rstrip("%").partition("e")
        unit = 10.0 ** int(power or 0) / (100 if spelt.endswith("%") else 1)
        half = unit * 10.0 ** -len(digits.partition(".")[2]) / 2
        assert abs(float(digits) * unit - value) <= half + rel * abs(value), (found[0], expected)
    if "@" in pattern and expected[-2] != expected[-1]:
        assert found.groups()[-2] != found.groups()[-1]


def dense(fit, data, factor):
    """A factor's BLUPs, their error matrix and the intercept, from the formulas with V itself."""
    theta = fit.variance_components["variance"]
    Z = {
        t: pd.get_dummies(data.groupby(t.split(":")).ngroup()).to_numpy(float)
        for t in theta.index[:-1]
    }
    V = sum(theta[t] * Z[t] @ Z[t].T for t in Z) + theta["Residual"] * np.eye(len(data))
    inverse = np.linalg.inv(V)
    weights = inverse.sum(0) / inverse.sum()
    W = theta[factor] * Z[factor].T @ (inverse - np.outer(inverse.sum(0), weights))
    errors = theta[factor] * (np.eye(len(W)) - W @ Z[factor])
    return W @ data["y"].to_numpy(), errors, weights @ data["y"].to_numpy()


def check_high_and_low(text, fit, data, verb, confidence):
    blups = dense(fit, data, "operator")[0]
    high, low, pairs = blups.argmax(), blups.argmin(), math.comb(len(blups), 2)
    gap = fit.contrast("operator", {high: 1, low: -1}, confidence=1 - (1 - confidence) / pairs)
    pattern = f"none {verb} higher than “{high}” or lower than “{low}” by the model's estimates. "
    pattern += "These discount luck, and put the gap between the two at # @"
    says(text, pattern, [np.ptp(blups), gap["lower"], gap["upper"]])
    assert ("may be chance" in text) == (gap["lower"] <= 0)


CASES = [(0, 1.0, 0.95), (1, 1e-6, 0.8), (3, 1e12, 0.9), (4, 1e-14, 0.95)]


@pytest.mark.parametrize(("seed", "scale", "confidence"), CASES)
def test_a_gauge_study(page, seed, scale, confidence):
    data = study(seed, (10, 6, 3), (9, 1, 1, 1), scale, centre=5000)
    part, operator, interaction, error = variances(data)
    gauge, fit = operator + interaction + error, cl.fit(CROSSED, data)
    text = opening(page, fit, confidence, gauge="part", tolerance=40 * scale)

    def limits(values):
        return line(values, confidence)

    share, of_tolerance = np.sqrt(gauge / (gauge + part)), 6 * np.sqrt(gauge) / (40 * scale)
    says(text, "SD is # of the total SD @", limits(share), DRAWN)
    says(text, r"are # of the tolerance of \S+ @", limits(of_tolerance), DRAWN)
    says(text, r"total SD \(# interval", confidence)
    says(text, "Reproducibility # ", (operator + interaction)[0] ** 0.5)
    categories = np.floor(limits(1.41 * np.sqrt(part / gauge))).clip(1)
    says(text, "distinct categories [^.]* is # @", categories)
    for source, variance in {"Gauge R&R": gauge, "Repeatability": error, "parts": part}.items():
        sd, total = np.sqrt(variance), np.sqrt(gauge + part)
        cells = [*limits(sd), *limits(sd / total), *limits(6 * sd / (40 * scale))]
        says(text, f"{source} # @ # @ # @ #", [*cells, (sd / total)[0] ** 2], DRAWN)
    check_high_and_low(text, fit, data, "reads", confidence)


@pytest.mark.parametrize(
    ("limit", "share", "verdict"),
    [
        ("upper", 0.099, "That is acceptable."),
        (
            "upper",
            0.101,
            "acceptable band, but the data cannot tell for sure: the gauge could also be marginal.",
        ),
        ("estimate", 0.2, "That is marginal."),
        ("lower", 0.299, "the unacceptable band, but the data cannot tell for sure: the gauge"),
        ("lower", 0.301, "That is unacceptable."),
    ],
)
def test_a_gauge_gets_a_band_only_if_its_whole_interval_does(page, limit, share, verdict):
    fit = cl.fit(CROSSED, study(0, (10, 12, 3)))
    tolerance = 6 * fit.gauge("part")[limit]["gauge_sd"] / share
    text = page(report.findings, fit, {}, gauge="part", tolerance=tolerance)
    assert verdict in text.partition("of the tolerance")[2]


@pytest.mark.parametrize(("seed", "scale", "confidence"), CASES)
def test_raters_on_a_complete_table(page, seed, scale, confidence):
    data = study(seed, (15, 6, 2), (1.5, 1, 1, 1), scale)
    own, rater, interaction, error = variances(data)
    fit = cl.fit(CROSSED, data)
    text = opening(page, fit, confidence, reliability="part")

    def icc(leniency, raters=1, repeats=1):
        return line(own / (own + (leniency + interaction + error / repeats) / raters), confidence)

    for start, leniency, case in [(r"\(ICC\)", rater, 2), ("matters, the ICC", 0, 3)]:
        both = [*icc(leniency), *icc(leniency, 6, 2)]
        says(text, f"{start} is # for one score @, and # for the mean [^(]*@", both, DRAWN)
        says(text, rf"ICC\({case},1\) # @.*ICC\({case},k\) # @", both, DRAWN)
    says(
        text, "of measurement is # @", line(np.sqrt(rater + interaction + error), confidence), DRAWN
    )
    needed = [
        next(k for k in range(1, 999) if k * r / (1 + (k - 1) * r) >= 0.75) for r in icc(rater)
    ]
    says(text, "needs about # raters", needed[0])
    says(text, "allows # to #", needed[:0:-1], DRAWN)
    check_high_and_low(text, fit, data, "scores", confidence)


def test_uneven_counts_are_taken_at_their_harmonic_mean(page, tmp_path):
    data = study(0, (20, 9, 1), (2, 1, 0, 1)).query("part < 10 or operator < 2")
    fit = cl.fit(ADDITIVE, data)
    own, rater, error = fit.variance_components["variance"]
    raters = round(stats.hmean(data.groupby("part").size()), 1)
    text = opening(page, fit, reliability="part")
    says(text, "and # for the mean", own / (own + (rater + error) / raters))
    assert text.count("for one score") == 1  # consistency leads only where all met the same raters
    says(text, "typical number of raters, #", raters)
    check_high_and_low(text, fit, data, "scores", 0.95)
    page(report.reliability, fit, "part", draw=False)
    assert list(pd.read_csv(tmp_path / "tables/reliability_part.csv")["levels"]) == [1, 1, 3.3, 3.3]


def test_an_icc_is_called_enough_or_not_only_if_its_whole_interval_is(page):
    verdicts = {  # by the side of 0.75 on which each interval lies: one score's, and the mean's
        (-1, -1): "Neither one score nor the mean is good",
        (-1, 0): "One score is not good enough, and the data cannot tell whether the mean is",
        (-1, 1): "The mean is good enough, but one score is not",
        (0, 0): "The data cannot tell whether one score, or the mean, is good",
        (0, 1): "The mean is good enough, but the data cannot tell whether one score is",
        (1, 1): "One score is good enough",
    }
    met = set()
    for subjects, sd in [(40, 0.3), (40, 1.2), (40, 1.8), (5, 2.5), (40, 2.5), (40, 5)]:
        fit = cl.fit(ADDITIVE, study(0, (subjects, 6, 1), (sd, 0.2, 0, 1)))
        iccs = (fit.reliability("part", k).loc["agreement"] for k in (1, 6))
        met.add(sides := tuple(int(i["lower"] >= 0.75) - int(i["upper"] < 0.75) for i in iccs))
        assert f"called good. {verdicts[sides]}" in page(
            report.findings, fit, {}, reliability="part"
        )
    assert met == set(verdicts)


@pytest.mark.parametrize("question", ["gauge", "reliability"])
def test_few_raters_get_a_caution_and_a_robust_page_has_the_model_s_interval(page, question):
    data = study(5, (12, 4, 2))
    data["y"] += np.random.default_rng(0).standard_t(2, len(data))
    fit = cl.fit(CROSSED, data)
    text = opening(page, fit.robust(), 0.9, **{question: "part"})
    part, *errors = variances(data)
    icc = part / (part + sum(errors))
    usual = line(np.sqrt(1 - icc) if question == "gauge" else icc, 0.9)
    says(text, "model's own figure [^.]* is # @", usual, DRAWN)
    says(text, r"With only # \w+, the intervals are rough", 4)


def test_the_verdict_itself_says_what_fixed_terms_leave_out(page):
    data = study(0).eval("warm = part % 2")
    fixed = cl.fit("y ~ C(operator) + (1|part) + (1|part:operator)", data)
    text = page(report.findings, fixed, {}, reliability="part")
    assert text.startswith("Leaving out all that the fixed terms (operator) explain, the intra")
    says(text, "# levels of part:operator", len(data.groupby(["part", "operator"])))
    with pytest.raises(cl.CrossedError, match="fixed or absent"):
        report.findings(fixed, {}, gauge="part")
    text = page(report.findings, cl.fit(CROSSED + " + warm", data), {}, gauge="part")
    assert text.startswith("Leaving out all that the fixed terms (warm) explain, the gauge's")
    text = page(report.findings, cl.fit(CROSSED + " + warm", data), {}, rank="part")
    assert text.startswith("Leaving out all that the fixed terms (warm) explain, “")


def test_a_rater_who_gives_one_score_is_named_and_is_not_the_lenient_one(page):
    data = study(0, (30, 6, 1), (5, 1, 0, 1))
    data.loc[data["operator"] == 2, "y"] = 60
    fit = cl.fit(ADDITIVE, data).robust()
    text = page(report.findings, fit, {}, reliability="part")
    means = data.groupby("operator")["y"].mean().drop(2)
    assert "“2” gave one value throughout" in text
    assert re.search(
        f"others, none scores higher than “{means.idxmax()}” or lower than “{means.idxmin()}”", text
    )
    assert set(_raters.extremes(fit, "operator", "kr", 0.95, 18)[0].index) == set(means.index)
    # The others' SDs are alike, so a list of those alone would belie the finding.
    assert _checking.noise(fit, ["operator"], 0.95).endswith("differs by operator.")


@pytest.mark.parametrize(("ratio", "small"), [(1.25, True), (4, False)])
def test_noise_has_one_finding_that_names_its_factor(page, ratio, small):
    data = study(0, (200, 3, 4), (9, 1, 1, 0))
    sds = np.where(data["operator"] == 1, ratio, 1)
    data["y"] += sds * np.random.default_rng(0).normal(size=len(data))
    text = page(report.findings, cl.fit(CROSSED, data).robust(), {}, gauge="part")
    within = data.groupby(["operator", "part"])["y"].var().groupby("operator").mean() ** 0.5
    assert ("differs by operator (a clear but small difference)" in text) == small
    for operator, sd in within.items():
        says(text, f"error SD differs by operator.*?[ :]# for “{operator}”", sd)


def test_even_noise_is_seldom_called_uneven():
    fits = (cl.fit(ADDITIVE, study(seed, (20, 4, 2), (2, 1, 0, 1))) for seed in range(60))
    alarms = sum(bool(_checking.noise(fit, [f], 0.95)) for fit in fits for f in fit.factors)
    assert alarms <= stats.binom.isf(1e-4, 120, 0.05)


@pytest.mark.parametrize(
    ("seed", "kept", "scale", "confidence", "top", "lowest_first"),
    [(0, 1, 1, 0.95, 3, False), (1, 0.7, 1e-7, 0.8, 5, True), (2, 0.7, 1e9, 0.9, 1, False)],
)
def test_a_ranking(page, seed, kept, scale, confidence, top, lowest_first):
    data = study(seed, (25, 8, 1), (1, 1, 0, 1), scale, 9000).sample(frac=kept, random_state=0)
    fit, sign = cl.fit(ADDITIVE, data), -1 if lowest_first else 1
    text = opening(page, fit, confidence, top, lowest_first, rank="part")
    blups, errors, intercept = dense(fit, data, "part")
    first, second, *rest = order = np.argsort(-sign * blups)

    assert f"“{first}” comes first of 25 " in text
    mean = fit.predict(pd.DataFrame({"part": [first]}), confidence=confidence, terms=["part"])
    expected = [intercept + blups[first], *mean.loc[0, ["lower", "upper"]]]
    says(text, f"{'lowest' if lowest_first else 'highest'} adjusted mean is # @", expected, 1e-9)
    observed = data["y"][data["part"] == first].mean()
    says(text, f" {first} # # to # # 1 ", [*expected, observed], 1e-9)
    gaps = {
        k: fit.contrast("part", {first: sign, k: -sign}, confidence=confidence) for k in order[1:]
    }
    lead = [abs(blups[first] - blups[second]), *gaps[second][["lower", "upper"]]]
    says(text, f"lead over the second, “{second}”, is # @", lead)
    assert ("and is clearly ahead" in text) == (lead[1] > 0)
    close = [k for k in rest if gaps[k]["lower"] <= 0]
    assert ("ahead of every other" in text) == (lead[1] > 0 and not close)
    if close:
        says(text, f"Of the rest, # cannot be told from the first: “{close[0]}”", len(close))

    theta = fit.variance_components["variance"]
    pairs = [errors[i, i] + errors[j, j] - 2 * errors[i, j] for i, j in combinations(range(25), 2)]
    says(text, r"reliability \S+ of #", 1 - np.mean(pairs) / (2 * theta["part"]))
    chances = fit.ranks("part", top=top, simultaneous=False, lowest_first=lowest_first)["p_top"]
    inside, outside = chances[order[:top]], chances[order[top:]]
    says(text, "best chance among the rest is #", outside.max())
    if top == 1:
        says(text, f"chance that “{first}” is truly the best is #", inside)
    else:
        says(
            text,
            f"down to “{order[top - 1]}”.* runs from # to >?#",
            [inside.min(), min(inside.max(), 0.99)],
        )


def leaderboard(tasks=30):
    """Model 1 errs with model 0, a little behind it. Model 2 is further behind, but erratic."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(20, tasks))
    noise[1], noise[2] = noise[0] + 0.1 * noise[1], 3 * noise[2]
    y = noise - noise.mean(1, keepdims=True) - np.r_[0, 0.1, 0.4, 3:20][:, None]
    model, task = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"model": model, "task": task, "y": (y + rng.normal(size=tasks)).ravel()})


BOARD = "y ~ (1|task) + (1|model)"


@pytest.mark.parametrize(("sign", "confidence"), [(1, 0.95), (-1, 0.8)])
def test_a_paired_lead_is_named_as_such(page, sign, confidence):
    data, y = leaderboard().eval(f"y = {sign} * y"), leaderboard()["y"].to_numpy().reshape(20, -1)
    fit = cl.fit(BOARD, data.sample(frac=1, random_state=0))
    text = opening(page, fit.robust(), confidence, lowest_first=sign < 0, rank="model")
    limits = stats.ttest_rel(y[0], y[1]).confidence_interval(confidence)
    says(text, "Over the same # levels of task[^“]*“1”, is # @", [30, 0.1, *limits])
    usual = fit.contrast("model", {0: sign, 1: -sign}, confidence=confidence)
    says(
        text,
        "model's own figure for the lead is # @",
        usual[["estimate", "lower", "upper"]].to_numpy(),
    )
    assert "second, but not of every other" in text and "told from the first: “2”." in text


@pytest.mark.parametrize("fault", ["few", "unmatched", "lucky", "covariate"])
def test_the_lead_is_the_robust_contrast_where_a_paired_t_is_unsound(page, fault):
    data = leaderboard(14 if fault == "few" else 30).iloc[int(fault == "unmatched") :]
    data = data.assign(y=data["y"] + 0.97 * data["model"] * (fault == "lucky"), x=data.index % 7)
    fit = cl.fit(BOARD + " + x" * (fault == "covariate"), data).robust()
    first, second = fit.random_effects("model")["eblup"].nlargest(2).index
    gap = fit.contrast("model", {first: 1, second: -1})[["estimate", "lower", "upper"]]
    says(
        opening(page, fit, rank="model"),
        f"The lead over the second, “{second}”, is # @",
        gap.to_numpy(),
    )


def test_rivals_beyond_the_table_are_counted_or_said_to_be_left_out(page, monkeypatch):
    fit = cl.fit(ADDITIVE, study(0, (40, 4, 1), (0.7, 1, 0, 1)))
    first, _, *rest = report.league(fit, "part").index
    close = sum(fit.contrast("part", {first: 1, k: -1})["lower"] <= 0 for k in rest)
    assert close > 12
    says(opening(page, fit, rank="part"), "Of the rest, # cannot", close)
    monkeypatch.setattr(_leaders, "_RIVALS", 2)
    says(opening(page, fit, rank="part"), "Of the # more that were compared, # cannot", [10, 10])


def test_a_clear_gap_is_never_called_a_field_that_cannot_be_told_apart(page, monkeypatch):
    fit = cl.fit(BOARD, leaderboard()).robust()
    reaching_zero = fit.variance_intervals().assign(lower=0.0)
    monkeypatch.setattr(cl.Fit, "variance_intervals", lambda *_: reaching_zero)
    assert opening(page, fit, rank="model").startswith("“0” comes first of 20 ")


def test_a_nested_factor_s_levels_are_not_said_to_be_alike(page):
    text = page(report.findings, cl.fit("y ~ (1|part) + (1|part:operator)", study(0)), {})
    assert re.findall(r"levels of (\S+) (?:clearly differ|cannot be told)", text) == ["part"]


def test_each_rater_is_drawn_with_their_own_offset_and_noise():
    data = study(0, (30, 6, 1), (1, 1, 0, 1))
    fit = cl.fit(ADDITIVE, data)
    offsets, spread = _raters.extremes(fit, "operator", "naive", 0.95, 18)
    blups, errors, _ = dense(fit, data, "operator")
    order, centring = np.argsort(-blups), np.eye(6) - 1 / 6
    assert list(offsets.index) == list(spread.index) == list(order)
    np.testing.assert_allclose(offsets["estimate"], blups[order])
    half = stats.norm.ppf(0.975) * np.sqrt(np.diag(centring @ errors @ centring))
    np.testing.assert_allclose(offsets["upper"] - offsets["estimate"], half[order], rtol=0.02)


def test_a_field_that_cannot_be_told_apart_opens_with_that(page):
    fit = cl.fit(BOARD, leaderboard().query("model > 2").eval("y = y + 0.96 * model"))
    sd = fit.variance_intervals().loc["model"].to_numpy()[:3] ** 0.5
    text = opening(page, fit, rank="model")
    says(text, r"^The data cannot tell the # [^.]*apart\. The SD [^.]* is # @", [17, *sd])


@pytest.mark.parametrize(
    ("twin", "top", "said"),
    [
        (3, 4, "first 4 are not settled: “(3|99)” and “(3|99)” tie"),
        (3, 5, "first 5 run down to “(3|99)”"),
        (0, None, "^“(0|99)” and “(0|99)” tie for first of 21 "),
    ],
)
def test_ties_are_named(page, twin, top, said):
    data = leaderboard()
    data = pd.concat([data, data[data["model"] == twin].assign(model=99)], ignore_index=True)
    assert re.search(said, opening(page, cl.fit(BOARD, data), top=top, rank="model"))


@pytest.mark.parametrize(
    "label", [lambda k: f"{'a' * 50}<{k}>{'z' * 50}", lambda k: f"model{' ' * (k + 1)}x"]
)
def test_labels_that_differ_only_in_the_middle_or_in_spaces_stay_distinct(page, label):
    data = leaderboard()
    fit = cl.fit(BOARD, data.assign(model=(19 - data["model"]).map(label)))
    text = opening(page, fit, rank="model")
    names = distinct(map(label, range(19, -1, -1)))
    assert len({" ".join(name.split()) for name in names}) == 20
    assert ("<19>" in names[0]) or names[0].count("␣") == 20
    assert text.startswith(f"“{names[0]}” comes first") and f"second, “{names[1]}”" in text
    assert all(f" {name} " in text for name in names[:10])


@pytest.mark.parametrize("name", ["method", "rank", "record", "fitted", "lower", "best", "eblup"])
def test_no_file_has_two_columns_of_one_name(page, tmp_path, name):
    data = study(0, (6, 4, 1)).rename(columns={"part": name})
    fit = cl.fit(ADDITIVE.replace("part", name), data).robust()
    league = report.league(fit, name)
    page(report.effects, fit, name, league)
    page(report.diagnostics, fit)
    for file in (f"effects_{name}", "residuals"):
        header = (tmp_path / f"tables/{file}.csv").read_text().partition("\n")[0].split(",")
        assert len(set(header)) == len(header)
    saved = pd.read_csv(tmp_path / f"tables/effects_{name}.csv")
    assert list(saved[name]) == list(league.index)
    for column in ("mean_lower", "lower", "best"):
        np.testing.assert_allclose(saved[f"robust_{column}"], league[column])


@pytest.mark.parametrize("labels", [[True, False], [0.5, 1.0, 0.0]])
def test_every_float_or_boolean_label_keeps_its_line(page, tmp_path, labels):
    data = study(0, (12, len(labels), 2), (1, 4, 0, 1))
    fit = cl.fit(ADDITIVE, data.assign(operator=np.array(labels)[data["operator"]])).robust()
    page(report.findings, fit, {}, reliability="part")
    page(report.findings, fit, {}, rank="operator")
    page(report.effects, fit, "operator", report.league(fit, "operator")[::-1])
    saved = pd.read_csv(tmp_path / "tables/effects_operator.csv", index_col=0)["observed_mean"]
    assert saved.to_dict() == pytest.approx(
        dict(zip(labels, data.groupby("operator")["y"].mean(), strict=True))
    )


def test_limits_near_one_have_digits_enough():
    icc = [0.99991, 0.99982, 0.99996]
    says(_words.with_interval(icc, _words.coefficient), "^# @", icc, 0)
    says(_words.with_interval(icc, _words._formats.share), "^# @", icc, 0)


def test_a_robust_fit_can_be_turned_back():
    fit = cl.fit(CROSSED, study(0))
    back = report.chosen(fit.robust(), False)
    assert not back.is_robust
    pd.testing.assert_frame_equal(back.random_effects("part"), fit.random_effects("part"))
