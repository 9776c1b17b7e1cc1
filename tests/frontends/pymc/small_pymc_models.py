"""Small PyMC models, each with something that a front end could get wrong."""

import warnings

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
from models import X, Y
from pymc.dims.distributions.transforms import IntervalTransform, log_transform

MODELS = {}


def small(build):
    def model():
        with pm.Model(coords={"three": list("abc")}) as built:
            build()
        return built

    MODELS[build.__name__] = model
    return model


@small
def data_and_dims():
    x = pm.Data("x", X, dims="row")
    slope = pm.Normal("slope", pytensor.shared(0.5), shape=x.shape, dims="row")
    mean = pm.Deterministic("mean", slope * x / x.shape[0], dims="row")
    pm.Normal("y", mean, pm.HalfCauchy("sd", 1), observed=pm.Data("seen", Y))


@small
def bounds_that_depend_on_others():
    top = pm.Beta("top", 2, 2)
    inner = pm.Uniform("inner", 0, top, dims="three")
    pm.TruncatedNormal("y", inner, 1, lower=0, observed=[0.1, 0.5, 2.0])
    pm.Censored("z", pm.Normal.dist(top), None, 1, observed=[0.2, 1.0])


@small
def counts():
    rate = pm.Gamma("rate", 2, pm.Exponential("b", 1), dims="three")
    pm.NegativeBinomial("y", rate, pm.InverseGamma("a", 3, 2), observed=[0, 4, 9])
    pm.Bernoulli("z", logit_p=rate - 2, observed=[0, 1, 1])
    pm.Categorical("c", pm.Dirichlet("p", np.ones(3)), observed=[0, 2, 2, 1])


@small
def correlated_groups():
    sds = pm.Exponential.dist(1.0)
    factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=sds)
    effects = pm.MvNormal("effects", pm.Normal("mean", shape=2), chol=factor, size=3)
    pm.MvNormal("y", effects, np.eye(2), observed=Y[:6].reshape(3, 2))


@small
def nested_groups():
    top = pm.ZeroSumNormal("top", pm.HalfNormal("a"), dims="three")
    middle = pm.StudentT("middle", 4, top, sigma=pm.HalfStudentT("b", 3), shape=(2, 3))
    pm.LogNormal("bottom", middle, pm.HalfNormal("c", pm.math.exp(top)))


@small
def series():
    sd, first = pm.HalfNormal("sd", shape=2), pm.Normal.dist()
    walk = pm.GaussianRandomWalk("walk", sigma=sd, init_dist=first, steps=4)
    pm.AR("y", [0.1, walk[0, 0]], init_dist=first, observed=Y)
    path = pytensor.scan(
        lambda shock, last: 0.9 * last + shock,
        walk[1],
        pt.zeros(()),
        return_updates=False,
    )
    pm.Deterministic("path", path)


@small
def ordered_mixture():
    ordered = pm.distributions.transforms.ordered
    means = pm.Normal("means", shape=2, transform=ordered)
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), means, 1, observed=Y)
    pm.OrderedLogistic("z", X[:3], means, observed=[0, 2, 1], compute_p=False)


@small
def missing_data_and_a_potential():
    mean = pm.Flat("mean")
    pm.Potential("pull", -(mean**2))
    with warnings.catch_warnings(action="ignore"):
        pm.Normal("y", mean, observed=[1.0, np.nan, 2.0], dims="three")


@small
def gaussian_process():
    covariance = pm.gp.cov.ExpQuad(1, pm.LogNormal("length"))
    f = pm.gp.Latent(cov_func=covariance).prior("f", X[::8, None])
    pm.Poisson("y", pm.math.exp(f), observed=[1, 0, 3, 2])


@small
def submodel_with_named_axes():
    with pm.Model("inner"):
        effect = pmd.Normal("effect", 0, pmd.HalfNormal("sd"), dims="three")
    pmd.Normal("y", effect, observed=pmd.Data("seen", Y[:3], dims="three"))


@small
def improper_parts():
    pm.GaussianRandomWalk("walk", init_dist=pm.Flat.dist(), steps=2)
    pm.Mixture("mixed", [0.5, 0.5], [pm.Flat.dist(), pm.Normal.dist()])
    pm.CustomDist("shifted", 1.0, dist=lambda a, size: a + pm.Flat.dist(size=size))
    pm.Laplace("child", pm.Flat("parent"), 1)


@small
def intervals():
    interval = pm.distributions.transforms.Interval
    pm.Uniform("narrowed", 0, 10, default_transform=interval(0, 1))
    pm.Uniform("restated", 0, 10, default_transform=interval(0, 10))
    pm.Truncated("cut", pm.Logistic.dist(), 0, 2, default_transform=interval(0, 1))
    pm.Truncated("whole", pm.Logistic.dist(), 0, 2)


@small
def transforms_with_named_axes():
    pmd.Uniform("whole", 0, 10, dims="three")
    if hasattr(pmd, "Pareto"):  # which PyMC 6.3 lacks
        pmd.Pareto("tail", 2.0, 1.0)
    pmd.ZeroSumNormal("effect", core_dims="three", dims="three")
    pmd.Dirichlet("p", pmd.as_xtensor(np.ones(3), dims=("three",)), core_dims="three")
    pmd.Uniform("narrowed", 0, 10, default_transform=IntervalTransform(0, 1))
    pmd.Normal("halved", default_transform=log_transform)
