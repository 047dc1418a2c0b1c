"""A family that the package has never heard of: the direction of a normal vector with one spike.

Its covariance is I + κ μ μᵀ. A result has the fields of a Watson mixture's, and another density.
Its one latent site is the vector √κ μ, whose name the package does not know.
"""

import dataclasses

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution, Normal

import numpyro_watson as nw
from numpyro_watson.families.components import Components, Parameters
from numpyro_watson.families.family import Family, Priors
from numpyro_watson.families.steps import Update
from numpyro_watson.geometry import log_sphere_area


def quadratic_form(kappa, squared_cos):
    return 1 - kappa / (1 + kappa) * squared_cos


class Spike(Distribution):
    arg_constraints = {"loc": nw.projective}  # noqa: RUF012
    pytree_data_fields = ("loc", "kappa")
    support = nw.projective

    def __init__(self, loc, kappa):
        self.loc, self.kappa = jnp.asarray(loc), jnp.asarray(kappa)
        super().__init__(self.kappa.shape, self.loc.shape[-1:])

    def sample(self, key, sample_shape=()):
        y = jax.random.normal(key, self.shape(sample_shape))
        y += ((jnp.sqrt(1 + self.kappa) - 1) * jnp.sum(y * self.loc, -1))[..., None] * self.loc
        return y / jnp.linalg.norm(y, axis=-1, keepdims=True)

    def log_prob(self, value):
        dim, form = self.loc.shape[-1], quadratic_form(self.kappa, (value * self.loc).sum(-1) ** 2)
        return -log_sphere_area(dim) - jnp.log1p(self.kappa) / 2 - dim / 2 * jnp.log(form)


def from_spike(sites):
    kappa = jnp.sum(sites["spike"] ** 2, axis=-1)
    return Parameters(None, sites["spike"] / jnp.sqrt(kappa)[..., None], kappa)


def as_spike(components):
    return {"spike": components.loc * components.kappa[..., None] ** 0.5}


@dataclasses.dataclass(frozen=True)
class ToyFamily(Family):
    name = "toy"
    priors = Priors(
        {"spike": lambda family, *_: Normal(0.0, 10.0).expand((family.dim,)).to_event()},
        components=from_spike,
        sites=as_spike,
        identified=as_spike,
        dims={"spike": ("coordinate",)},
    )

    def law(self, parameters):
        return Spike(parameters.loc, parameters.kappa)

    def log_normalizer(self, kappa):
        return jnp.log1p(kappa) / 2 + self.uniform_log_normalizer

    def log_joint(self, mixture, rows):
        loc, kappa, log_normalizer, _ = mixture.components
        form = quadratic_form(kappa[:, None], rows.squared_cos(loc))
        return (jnp.log(mixture.weights) - log_normalizer)[:, None] - self.dim / 2 * jnp.log(form)

    def statistics(self, components, rows, odds, scale):
        """Tyler's."""
        form = quadratic_form(components.kappa[:, None], rows.squared_cos(components.loc))
        return rows.scatter(odds * scale / form)

    def m_step(self, blocks, shares, sums, old, stage):
        values, vectors = jnp.linalg.eigh(sums.means + 1e-6 * jnp.eye(self.dim))
        kappa = values[:, -1] / values[:, :-1].mean(axis=1) - 1
        return Update(Components(vectors[..., -1], kappa, self.log_normalizer(kappa)))

    def num_parameters(self, num_components):
        return num_components * self.dim

    def from_round(self, laws):
        kappa = 2 * jnp.abs(laws.kappa)
        return Components(laws.loc, kappa, self.log_normalizer(kappa))
