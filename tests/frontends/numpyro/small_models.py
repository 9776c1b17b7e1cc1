"""Many small models, for comparing our reading of them with NumPyro's own."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions import constraints, transforms
from numpyro.infer import reparam

RNG = np.random.default_rng(0)
REAL = RNG.normal(size=5)
POSITIVE, UNIT = np.exp(REAL), 1 / (1 + np.exp(REAL))
COUNTS, SEEN = np.array([0, 3, 1, 2, 0]), np.array([True, False, True, True, False])
MATRIX = RNG.normal(size=(5, 2))
MODELS = {}  # name: (model, args)


def with_args(*args):
    def register(model):
        MODELS[model.__name__] = model, args

    return register


def normal(name, *shape):
    return sample(name, dist.Normal().expand(shape).to_event())


def likelihood(make):
    def model(y):
        a, s = normal("a"), sample("s", dist.LogNormal())
        with plate("row", len(y)):
            sample("y", make(a, s), obs=y)

    return model


LIKELIHOODS = {
    "float16": (dist.Normal, REAL.astype(np.float16)),
    "huge": (lambda a, s: dist.StudentT(3, 1e9 * a, 1e9 * s), 1e9 * REAL),
    "tiny": (lambda a, s: dist.Laplace(1e-9 * a, 1e-9 * s), 1e-9 * REAL),
    "one_row": (dist.Gumbel, REAL[:1]),
    "many_rows": (dist.Logistic, RNG.normal(size=3000).astype(np.float32)),
    "jax_array": (lambda a, s: dist.Weibull(s, 1 + a**2), jnp.asarray(POSITIVE)),
    "int8": (lambda a, s: dist.Poisson(s), COUNTS.astype(np.int8)),
    "uint16": (lambda a, s: dist.Binomial(5, logits=a), COUNTS.astype(np.uint16)),
    "bool": (lambda a, s: dist.Bernoulli(logits=a), SEEN),
    "beta": (lambda a, s: dist.Beta(s, jnp.exp(a)), UNIT),
    "zero_inflated": (lambda a, s: dist.ZeroInflatedPoisson(0.2, s), COUNTS),
    "ordinal": (lambda a, s: dist.OrderedLogistic(a, s * jnp.arange(3)), COUNTS),
    "truncated": (lambda a, s: dist.TruncatedNormal(a, s, low=0.0), POSITIVE),
    "vector": (lambda a, s: dist.MultivariateNormal(a, s * jnp.eye(2)), MATRIX),
    "multinomial": (
        lambda a, s: dist.Multinomial(3, logits=jnp.array([a, s])),
        np.column_stack([COUNTS, 3 - COUNTS]),
    ),
    "mixture": (
        lambda a, s: dist.MixtureSameFamily(
            dist.Categorical(jnp.array([0.3, 0.7])), dist.Normal(jnp.array([a, -a]), s)
        ),
        REAL,
    ),
    "right_censored": (
        lambda a, s: dist.RightCensoredDistribution(dist.Normal(a, s), SEEN),
        REAL,
    ),
}
MODELS |= {name: (likelihood(make), (y,)) for name, (make, y) in LIKELIHOODS.items()}


def prior(make):
    def model():
        x = sample("x", make())
        sample("y", dist.Normal(jnp.sum(x)), obs=0.5)

    return model


PRIORS = {
    "simplex": lambda: dist.Dirichlet(np.ones((2, 3))),
    "correlation": lambda: dist.LKJCholesky(3, 2.0),
    "covariance": lambda: dist.Wishart(4.0, jnp.eye(2)),
    "random_walk": lambda: dist.GaussianRandomWalk(1.0, 4),
    "zero_sum": lambda: dist.ZeroSumNormal(1.0, (2, 3)),
    "improper": lambda: dist.ImproperUniform(constraints.less_than(2.0), (2,), ()),
    "masked_prior": lambda: dist.HalfNormal().mask(False),
    "ordered": lambda: dist.TransformedDistribution(
        dist.Normal().expand([3]), transforms.OrderedTransform()
    ),
}
MODELS |= {name: (prior(make), ()) for name, make in PRIORS.items()}


@with_args(1_700_000_000_000 + 86_400_000 * np.arange(5), REAL)
def unix_milliseconds(t, y):
    sample("y", dist.Normal(normal("b") * ((t - t[0]) / 86_400_000)), obs=y)


@with_args(np.datetime64("2024-01-01") + np.arange(5), REAL)
def dates(t, y):
    sample("y", dist.Normal(normal("b") * (t - t.min()).astype(float)), obs=y)


@with_args(1e12 + REAL, REAL)
def large_offset(x, y):
    sample("y", dist.Normal(normal("b") * (x - x.mean())), obs=y)


@with_args(pd.DataFrame({"g": list("abaca"), "x": [1, np.nan, 3, 4, 9], "y": REAL}))
def data_frame(frame):
    codes, levels = pd.factorize(frame.g)
    x = ((frame.x - frame.x.mean()) / frame.x.std()).fillna(0).to_numpy()
    mean = normal("a", len(levels))[codes] + normal("b") * x
    sample("y", dist.Normal(mean), obs=frame.y.to_numpy())


@with_args(collections.namedtuple("Data", "x y")(MATRIX, REAL), "label", None)
def named_tuple(data, name, nothing):
    sample(name, dist.Normal(data.x @ normal("b", 2)), obs=data.y)


@with_args(dataclasses.make_dataclass("Data", ["rows"])([0.5, 1.5]), {"n": 2})
def python_numbers(data, sizes):
    a = normal("a")
    for i in range(sizes["n"]):
        sample(f"y{i}", dist.Normal(a), obs=data.rows[i])


@with_args(REAL)
def boolean_index(y):
    sample("y", dist.Normal(normal("a")), obs=y[y > 0])


@with_args(MATRIX)
def nested_plates(y):
    with plate("column", 2, dim=-1):
        a = normal("a")
        with plate("row", 5, dim=-2):
            numpyro.deterministic("mean", a * jnp.ones((5, 1)))
            sample("y", dist.Normal(a), obs=y)


@with_args(0.3)
def broadcast_observation(y):
    sample("y", dist.Normal(normal("a", 3)), obs=y)


@with_args(REAL)
def sample_shapes(y):
    a = sample("a", dist.HalfNormal(), sample_shape=(2,))
    sample("y", dist.Normal(a[0], a[1]), sample_shape=(5,), obs=y)


@with_args(REAL)
def dependent_support(y):
    top = sample("top", dist.Exponential())
    sample("y", dist.Normal(sample("x", dist.Uniform(-top, top))), obs=y)


@with_args(REAL)
def scaled_and_factored(y):
    a = normal("a")
    numpyro.factor("penalty", -(a**4))
    with handlers.scale(scale=POSITIVE):
        sample("y", dist.Normal(a), obs=y)


@with_args(REAL)
def conditioned_and_intervened(y):
    with handlers.condition(data={"y": y}), handlers.do(data={"b": 2.0}):
        sample("y", dist.Normal(normal("a") * normal("b")))


@with_args(REAL)
def scoped(y):
    with handlers.scope(prefix="outer", divider="_"), plate("row", 5):
        sample("y", dist.Normal(normal("a")), obs=y)


@with_args(REAL)
def lifted_param(y):
    with handlers.lift(prior={"a": dist.Normal()}):
        mean = numpyro.param("a", 0.0) + numpyro.param("b", 1.5)
    sample("y", dist.Normal(mean), obs=y)


@with_args(REAL)
def blocked_and_random(y):
    with handlers.block(), handlers.seed(rng_seed=4):
        noise = normal("hidden")
    sample("y", dist.Normal(normal("a") + noise), obs=y)


@with_args(REAL)
def reparameterised(y):
    config = {
        "a": reparam.LocScaleReparam(),
        "b": reparam.TransformReparam(),
        "c": reparam.ProjectedNormalReparam(),
    }
    with handlers.reparam(config=config):
        a, b = sample("a", dist.Normal(1, 2)), sample("b", dist.LogNormal())
        c = sample("c", dist.ProjectedNormal(np.ones(2)))
    sample("y", dist.Normal(a + c[0], b), obs=y)


@with_args(REAL)
def scanned(y):
    def step(level, y):
        level = sample("level", dist.LogNormal(jnp.log(level)))
        numpyro.deterministic("double", 2 * level)
        sample("y", dist.Normal(level), obs=y)
        return level, None

    scan(step, 1.0, y)


@with_args(MATRIX, np.column_stack([SEEN, ~SEEN]))
def scanned_plate_with_a_mask(y, seen):
    def step(level, row):
        with plate("column", 2):
            level = sample("level", dist.Normal(level))
            sample("y", dist.Normal(level).mask(row[1]), obs=row[0])
        return level, None

    scan(step, jnp.zeros(2), (y, seen))


@with_args(1.0)
def branches(y):
    def branch(scale):
        return lambda a: sample("y", dist.Normal(a, scale), obs=y)

    a = normal("a")
    cond(a > 0, branch(1.0), branch(2.0), a)


@with_args(MATRIX, SEEN)
def masked_vectors(y, seen):
    with plate("row", 5), handlers.mask(mask=seen):
        sample("y", dist.Normal(normal("a", 2)).to_event(1), obs=y)


@with_args(MATRIX, np.column_stack([SEEN, COUNTS > 2]))
def mask_inside_an_event(y, seen):
    sample("y", dist.Normal(normal("a", 2)).mask(seen).to_event(1), obs=y)


@with_args(MATRIX)
def mask_of_columns(y):
    sample("y", dist.Normal(normal("a")).mask(np.array([True, False])), obs=y)


@with_args(REAL)
def all_masked(y):
    a = normal("a")
    sample("y", dist.Normal(a), obs=y)
    sample("ignored", dist.Normal(a).mask(False), obs=y)


@with_args(np.where(SEEN, POSITIVE, np.nan), SEEN)
def imputed(y, seen):
    a = normal("a")
    with plate("row", 5):
        sample("y", dist.LogNormal(a), obs=y, obs_mask=seen)


@with_args(REAL)
def enumerated(y):
    a = normal("a")
    with plate("row", 5):
        z = sample("z", dist.Bernoulli(0.4), infer={"enumerate": "parallel"})
        sample("y", dist.Normal(a * z), obs=y)


@with_args(REAL)
def mutable_state(y):
    state = numpyro.primitives.mutable("state", {"shift": 0.5})
    sample("y", dist.Normal(jax.nn.softplus(normal("a")) + state["shift"]), obs=y)


def chain(y, reverse=False):
    def step(top, y):
        level = sample("level", dist.Uniform(0, 1 + top))
        sample("y", dist.Normal(level), obs=y)
        return level, level

    return scan(step, 1.0, y, reverse=reverse)[1]


@with_args(REAL)
def reversed_scan_with_moving_bounds(y):
    numpyro.deterministic("first", chain(y, reverse=True)[0])


@with_args(REAL)
def handlers_around_a_scan(y):
    with handlers.scale(scale=0.5), handlers.condition(data={"y": jnp.asarray(y)}):
        scan(lambda _, __: (None, sample("y", dist.Normal(normal("a")))), None, y)


@with_args(REAL)
def handlers_inside_a_scan(y):
    def step(level, y):
        with handlers.scope(prefix="inner", divider="_"), handlers.scale(scale=2.0):
            level = sample("level", dist.Normal(level))
        return level, sample("y", dist.Normal(level), obs=y)

    scan(step, 0.0, y)


@with_args(np.abs(REAL))
def data_below_a_latent_bound(y):
    bound = y.max() + sample("gap", dist.Exponential())
    sample("y", dist.Uniform(0, bound), obs=jnp.asarray(y))


@with_args(REAL)
def empty_site(y):
    sample("y", dist.Normal(normal("a") + normal("none", 0).sum()), obs=y)
