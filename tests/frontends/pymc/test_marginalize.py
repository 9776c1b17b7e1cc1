"""The remedy that we advise for a discrete variable works."""

import numpy as np
import pytest
from helpers import assert_moments, draws, sample
from scipy import special

pm = pytest.importorskip("pymc", reason="needs the extra `pymc`, and Python 3.12")
extras = pytest.importorskip("pymc_extras", reason="needs `pip install pymc-extras`")

# Explosions in British coal mines in each year from 1851 (Jarrett, 1979).
DISASTERS = np.array(
    [
        *map(
            int,
            "45410434063340263354531441553425223421322111130010110031"
            "03220111010100021000110233112111123300014000100000100101",
        )
    ]
)


@pytest.mark.filterwarnings("ignore:There are multiple dependent variables")
def test_the_coal_mining_change_point_has_its_exact_rates():
    years = np.arange(len(DISASTERS))
    with pm.Model() as model:
        change = pm.DiscreteUniform("change", 0, years[-1])
        early, late = pm.Exponential("early", 1), pm.Exponential("late", 1)
        pm.Poisson(
            "y", pm.math.switch(years <= change, early, late), observed=DISASTERS
        )
    idata = sample(0, extras.marginalize(model, ["change"]))
    assert idata.posterior.attrs["verdict"] == "ok"

    shapes = 1 + np.array([DISASTERS.cumsum(), DISASTERS.sum() - DISASTERS.cumsum()])
    rates = 1 + np.array([years + 1, years[::-1]])
    weights = special.softmax(
        np.sum(special.gammaln(shapes) - shapes * np.log(rates), 0)
    )
    means, squares = (
        shapes / rates @ weights,
        shapes * (shapes + 1) / rates**2 @ weights,
    )
    found = np.column_stack([draws(idata, "early"), draws(idata, "late")])
    assert_moments(found, means, np.sqrt(squares - means**2))
