"""EEG microstates, simulated: the posterior of a hidden Markov model with Watson emissions.

A scalp map and its negative are the same state, so each map is an axis. NUTS suits a short
sequence. For a whole recording, `fit_hmm` finds the maximum of the likelihood in seconds.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from matplotlib.figure import Figure
from numpyro.infer import MCMC, NUTS, init_to_value

import numpyro_watson as nw

NUM_STATES, NUM_CHANNELS, NUM_STEPS, STAY = 3, 8, 300, 0.92


def log_likelihood(log_emission: Array, transition: Array) -> Array:
    """The forward pass. Its gradient in `log_emission` is the backward pass."""

    def step(predicted: Array, log_density: Array) -> tuple[Array, Array]:
        log_joint = jnp.log(predicted) + log_density
        return jax.nn.softmax(log_joint) @ transition, jax.nn.logsumexp(log_joint)

    return jax.lax.scan(step, jnp.ones(NUM_STATES) / NUM_STATES, log_emission)[1].sum()


def model(x: Array) -> None:
    with numpyro.plate("states", NUM_STATES):
        loc = numpyro.sample("loc", nw.ProjectiveUniform(NUM_CHANNELS))
        kappa = numpyro.sample("concentration", nw.ConcentrationPrior(NUM_CHANNELS, "bipolar"))
        transition = numpyro.sample("transition", dist.Dirichlet(1 + 4 * jnp.eye(NUM_STATES)))
    log_emission = nw.Watson(loc, kappa).log_prob(x[:, None])
    numpyro.deterministic("smoothed", jax.grad(log_likelihood)(log_emission, transition))
    numpyro.factor("x", log_likelihood(log_emission, transition))


def main(picture: str = "eeg_microstates.png") -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    moves = rng.choice(NUM_STATES, NUM_STEPS, p=[STAY, (1 - STAY) / 2, (1 - STAY) / 2])
    states = np.cumsum(moves) % NUM_STATES
    maps = nw.ProjectiveUniform(NUM_CHANNELS).sample(jax.random.key(0), (NUM_STATES,))
    x = nw.Watson(maps[states], 10.0).sample(jax.random.key(1))

    start = nw.fit_mixture(jax.random.key(2), x, NUM_STATES, kind="bipolar")
    values = {"loc": start.loc, "concentration": start.concentration}
    kernel = NUTS(model, init_strategy=init_to_value(values=values))
    mcmc = MCMC(kernel, num_warmup=300, num_samples=500)
    mcmc.run(jax.random.key(3), x)
    also = {"transition": (0, 1), "smoothed": (1,)}
    draws = nw.align_components(mcmc.get_samples(group_by_chain=True), weights=None, also=also)
    print("transition matrix:", draws["transition"].mean(axis=(0, 1)).round(2), sep="\n")

    found = np.abs(maps @ nw.summarize_axes(draws["loc"]).loc.T).argmax(axis=1)
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.imshow(x.T, aspect="auto", cmap="RdBu_r", vmin=-1, vmax=1, interpolation="none")
    top.set(ylabel="channel", title="Scalp maps, of either polarity")
    shares = draws["smoothed"].mean(axis=(0, 1)).T
    bottom.imshow(shares, aspect="auto", cmap="Blues", vmin=0, vmax=1.3, interpolation="none")
    bottom.plot(found[states], "k.", markersize=3)
    title = "Probability of each state given all the maps; dots mark the true state"
    bottom.set(xlabel="time step", ylabel="state", yticks=range(NUM_STATES), title=title)
    figure.savefig(picture, dpi=120)
    return draws


if __name__ == "__main__":
    main()
