"""Text that is compared with other text, text that holds percentages, and too many categories."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import crossedlib as cl

AB = " + (1|a) + (1|b)"
pytestmark = pytest.mark.filterwarnings("ignore:Singular")


@pytest.fixture
def data():
    data = pd.MultiIndex.from_product([range(9), range(6)], names=["a", "b"]).to_frame(index=False)
    noise = np.random.default_rng(0).normal(size=len(data))
    return data.assign(y=(30 + data["a"] - data["b"] + noise).round(1))


@pytest.mark.parametrize(
    ("term", "equal"),
    [("I(u == v)", True), ("I(v != u)", False), ("ifelse(u == v, 1, 0)", True)],
)
@pytest.mark.parametrize(
    ("us", "vs", "same"),
    [
        ("U V W", "U V Z", [0, 1]),
        ("U V W", "Z V A", [1]),
        ("1 2 3", "1 2 none", [0, 1]),
        ("01 2 3", "1 2 4", [1]),
        ("1 2 none", [1.0, 2.0, 3.0], [0, 1]),
    ],
)
def test_two_columns_are_compared_label_by_label(data, term, equal, us, vs, same):
    i, j = data["a"] % 3, data["b"] % 3
    data["u"] = pd.Categorical(np.array(us.split())[i])
    data["v"] = pd.Categorical(np.array(vs.split())[j]) if isinstance(vs, str) else np.array(vs)[j]
    data["by_hand"] = 1.0 * (((i == j) & i.isin(same)) == equal)
    fit, expected = cl.fit(f"y ~ {term}{AB}", data), cl.fit(f"y ~ by_hand{AB}", data)
    np.testing.assert_allclose(fit.fixed_effects, expected.fixed_effects)
    new = data.iloc[[7, 3, 40]]
    np.testing.assert_allclose(fit.predict(new), expected.predict(new))


def test_new_records_may_bring_new_labels_to_a_comparison_only(data):
    data["u"], data["v"] = np.array([*"UVW"])[data["a"] % 3], np.array([*"UVZ"])[data["b"] % 3]
    data["by_hand"] = data["u"] == data["v"]
    new = pd.DataFrame({"a": 0, "b": 1, "u": [*"QQZU"], "v": [*"QRZW"], "by_hand": [1, 0, 1, 0]})
    fit = pickle.loads(pickle.dumps(cl.fit(f"y ~ I(u == v){AB}", data)))
    np.testing.assert_allclose(fit.predict(new), cl.fit(f"y ~ by_hand{AB}", data).predict(new))
    with pytest.warns(cl.CrossedWarning, match="'u' where the fit had labels such as 'U'"):
        fit.predict(new.assign(u="u"))
    with pytest.raises(cl.CrossedError, match="never saw"):
        cl.fit(f"y ~ u + I(u == v){AB}", data).predict(new)
    with pytest.raises(cl.CrossedError, match="no order"):
        cl.fit(f"y ~ I(u < v){AB}", data)


@pytest.mark.parametrize(
    "spell", ["{}%".format, lambda y: f"{y} %".replace(".", ",").replace("-", "−")]
)
def test_percentages_are_fitted_as_the_numbers_shown(data, spell):
    data["y"] = (data["y"] - 31).round(1)
    with pytest.warns(cl.CrossedWarning, match=f"percentages: .* is {data['y'][0]:g}"):
        fit = cl.fit(f"y ~ 1{AB}", data.assign(y=data["y"].map(spell)))
    np.testing.assert_allclose(fit.fixed_effects, cl.fit(f"y ~ 1{AB}", data).fixed_effects)


@pytest.mark.parametrize(
    ("cell", "advice"),
    [("absent", "'absent' at index 4.*missing='absent'"), ("0.31", "all as"), ("1,250%", "all as")],
)
def test_an_odd_cell_among_percentages_is_refused(data, cell, advice):
    data["y"] = data["y"].map("{}%".format).mask(data.index == 4, cell)
    with pytest.raises(cl.CrossedError, match=advice):
        cl.fit(f"y ~ 1{AB}", data)


CAPPED = """
import resource, numpy as np, pandas as pd, crossedlib as cl
from crossedlib._design import _matrix
del _matrix._materialise
k = np.arange(40_000)
data = pd.DataFrame({"a": k % 7, "b": k % 11, "f": k % 5000, "g": k % 71, "h": k % 73, "y": k})
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
for terms in ("C(f)", "C(g) * C(h, Sum)"):
    try:
        cl.fit(f"y ~ {terms} + (1|a) + (1|b)", data)
    except cl.CrossedError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_too_many_categories_are_refused_before_the_matrix_is_made():
    one, two = subprocess.check_output([sys.executable, "-c", CAPPED], text=True).splitlines()
    assert "5,000 fixed effects" in one and "of C(f), or" in one
    assert f"{71 * 73:,} fixed effects" in two and "of C(g):C(h, Sum), or" in two
