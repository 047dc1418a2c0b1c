"""Runs Markov chains in short stretches, between which Python shows progress and notices Ctrl-C.

A program is compiled for the priors and for the table's capacity, and serves every later call.
"""

import dataclasses
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpyro.distributions import biject_to
from numpyro.infer import NUTS
from tqdm.auto import tqdm

from numpyro_watson.bayes.problem import Problem
from numpyro_watson.bayes.samplers.gibbs.observations import Observations
from numpyro_watson.bayes.samplers.gibbs.sweeps import GibbsState, sweep
from numpyro_watson.bayes.samplers.starts import chain_starts, split_key
from numpyro_watson.bayes.sites import component_sites, law_of, sites_of, weight_sites
from numpyro_watson.bayes.table import Table, is_worth_a_scatter
from numpyro_watson.families.components import Parameters, take
from numpyro_watson.inputs.checks import check_option, warn
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.runtime.programs import Constant, Work, compiled, while_compiling
from numpyro_watson.tracing import is_plain_call

# Gibbs and NUTS in the form that `run_chains` drives: the table is an argument, not a constant.
#
# NumPyro's ``MCMC`` compiles a model with its data inside, and so again for every call.

Draw = tuple[dict[str, Array], Array]  # by site, with any energy; and whether it diverged

_MIN_GAIN_PER_PARAMETER = 7.0  # in log-likelihood; a surplus component gains about 1


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gibbs:
    model: Constant  # a `Problem` without its rows

    table = staticmethod(Observations.of)

    def begin(self, table: Observations, key: Array, start: Parameters) -> GibbsState:
        start = jax.tree.map(lambda leaf: leaf.astype(table.rows.dtype), start)
        no_labels = jnp.zeros(0, jnp.int32)  # no caller reads them
        return GibbsState(sites_of(start, self.model.value.background), no_labels, key)

    def step(self, table: Observations, state: GibbsState) -> tuple[GibbsState, Draw]:
        state = sweep(self.model.value, table, state)
        return state, (state.z, jnp.bool(False))


class NutsState(NamedTuple):
    hmc: Any  # NumPyro's, whose weights include a background's
    transforms: dict[str, Any]  # by latent site, from the numbers that NUTS moves


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Nuts:
    """NumPyro's NUTS, in the coordinates that the family lays out about each chain's start."""

    model: Constant
    num_warmup: int

    @staticmethod
    def table(problem: Problem) -> Table:
        is_single = problem.num_places == 1 and problem.parts.has_sufficient_scatter
        is_shorter = is_single and is_worth_a_scatter(problem.source)
        return (Table.by_scatter if is_shorter else Table.of)(problem.source)

    def begin(self, table: Table, key: Array, start: Parameters) -> NutsState:
        problem: Problem = self.model.value
        start = jax.tree.map(lambda leaf: leaf.astype(jnp.result_type(leaf, jnp.zeros(()))), start)
        components = take(start, np.s_[: problem.num_components])
        rows, is_settled = (
            components.weights * table.weight.sum() + 1,
            _are_all_needed(problem, start, table),
        )
        family, priors, parts = problem.family, problem.priors, problem.parts
        transforms = parts.coordinates(family, priors, components, rows, is_settled)
        if problem.num_places > 1:
            transforms["weights"] = biject_to(problem.weights_prior.support)
        values = parts.sites(components) | {"weights": start.weights}
        z = {name: to.inv(values[name]) for name, to in transforms.items()}
        return NutsState(self._kernel(table, transforms).init(key, self.num_warmup, z), transforms)

    def step(self, table: Table, state: NutsState) -> tuple[NutsState, Draw]:
        kernel, (hmc, transforms) = self._kernel(table, state.transforms), state
        kernel.init(hmc.rng_key, self.num_warmup, hmc.z)  # sets it up; the result is unused
        hmc = kernel.sample(hmc, (), {})
        values = {name: to(hmc.z[name]) for name, to in transforms.items()}
        return NutsState(hmc, transforms), (
            self._by_site(values) | {"energy": hmc.energy},
            hmc.diverging,
        )

    def _by_site(self, latent: dict[str, Any]) -> dict[str, Any]:
        problem: Problem = self.model.value
        components = problem.parts.components(latent)
        weights = latent.get("weights", np.ones(1, components.kappa.dtype))
        return latent | component_sites(components) | weight_sites(weights, problem.background)

    def _kernel(self, table: Table, transforms: dict[str, Any]) -> NUTS:
        problem: Problem = self.model.value
        priors = problem.priors | {"weights": problem.weights_prior}

        def potential(z: dict[str, Array]) -> Array:
            values, log_prior = {}, jnp.zeros(())
            for name, to in transforms.items():
                values[name] = to(z[name])
                log_prior += jnp.sum(priors[name].log_prob(values[name]))
                log_prior += jnp.sum(to.log_abs_det_jacobian(z[name], values[name]))
            law = law_of(self._by_site(values))
            return -(log_prior + table.log_likelihood(problem.family, law))

        return NUTS(potential_fn=potential)


def _are_all_needed(problem: Problem, start: Parameters, table: Table) -> Array:
    """Whether no component is surplus. If one is, any may come to be empty, and roam its prior."""
    if problem.num_places == 1:
        return jnp.bool(True)

    def without(place: Array) -> Array:
        weights = jnp.where(jnp.arange(problem.num_places) == place, 0, start.weights)
        return table.log_likelihood(problem.family, start._replace(weights=weights / weights.sum()))

    scores = lax.map(without, jnp.arange(-1, problem.num_components))  # the first leaves none out
    least = _MIN_GAIN_PER_PARAMETER * problem.family.num_parameters(1)
    return scores[0] - scores[1:].max() > least


ChainMethod = str | Callable[..., Any]

_STRETCH = 50  # the most draws that each chain makes in one
_STRETCH_SECONDS = 0.25
_STATIC = 0, 1, 2  # among the arguments of `_stretches`
_ON_ONE_DEVICE = "sequential", "vectorized"


def check_chain_method(method: ChainMethod | None, num_chains: int) -> ChainMethod:
    """One of ``MCMC``'s methods. By default, chains run in parallel if each has a device."""
    has_devices = jax.local_device_count() >= num_chains
    if method is None:
        method = "parallel" if has_devices else "sequential"
    if not callable(method):
        check_option("chain_method", method, ("parallel", "sequential", "vectorized"))
    if method == "parallel" and not has_devices:
        warn(
            f"there are not enough devices to run {num_chains} chains in parallel, so they run in "
            f"turn; on CPU, begin the program with numpyro.set_host_device_count({num_chains})"
        )
    return "sequential" if method == "parallel" and not num_chains * has_devices > 1 else method


def run_chains(
    key: Array,
    problem: Problem,
    sampler: str,
    starts: Parameters | None = None,
    *,
    num_chains: int,
    num_warmup: int,
    num_samples: int,
    thinning: int = 1,
    chain_method: ChainMethod = "sequential",
    progress_bar: bool = False,
) -> tuple[dict[str, Array], Array]:
    """Unaligned draws by site, and divergences, each (chain, draw, ...).

    As in NumPyro, the draws kept are the last and every `thinning`th before it, up to
    ``num_samples // thinning`` of them.
    """
    start_key, run_key, *_ = split_key(key, 1 + num_chains)  # the program that the starts use too
    total = num_warmup + num_samples
    with tqdm(total=total, desc="starts", unit=" draws", disable=not progress_bar) as bar:
        model = Constant(problem.without_rows())
        kernel: Any = Gibbs(model) if sampler == "gibbs" else Nuts(model, num_warmup)
        table = jax.device_put(kernel.table(problem))
        work = Work(len(table[1]), problem.source.row_cost, problem.num_components)
        begin = partial(compiled(_begin, work), kernel, table, run_key)
        search = partial(chain_starts, start_key, problem, num_chains)
        if starts is None and chain_method in _ON_ONE_DEVICE and is_plain_call(key, problem):
            # The search for starts takes about as long to compile as the chains do.
            states, counts = begin(_stand_ins(problem, num_chains)), np.zeros(num_chains, np.int32)
            ahead = chain_method, None, _STRETCH, kernel, table, states, counts
            repeated = work._replace(is_repeated=True)
            starts = while_compiling(_stretches, repeated, _STATIC, ahead, search)
        states = begin(starts or search())
        length = _STRETCH if is_plain_call(states) else total
        advance, states = _for_all_chains(chain_method, kernel, table, length, work, states)

        bar.set_description("compiling")
        is_kept = np.zeros(total, bool)
        is_kept[num_warmup + num_samples % thinning + thinning - 1 :: thinning] = True
        kept, done, count = [], 0, 1 if is_plain_call(states) else total
        while done < total:
            began, count = time.perf_counter(), min(count, total - done)
            states, draws = advance(states, np.full(num_chains, count, np.int32))
            wanted = np.s_[:, np.flatnonzero(is_kept[done : done + count])]
            kept.append(jax.tree.map(lambda leaf, wanted=wanted: leaf[wanted], to_host(draws)))
            done += count
            bar.set_description("warmup" if done < num_warmup else "sample", refresh=False)
            bar.update(count)
            count = _next_count(count, time.perf_counter() - began)
    samples, diverging = jax.tree.map(lambda *parts: namespace(parts).concatenate(parts, 1), *kept)
    return samples, diverging


def _next_count(count: int, seconds: float) -> int:
    """Choose the next stretch's draws from the last one's pace. The draws do not depend on it."""
    return max(min(int(count * _STRETCH_SECONDS / max(seconds, 1e-6)), 2 * count, _STRETCH), 1)


def _stand_ins(problem: Problem, num_chains: int) -> Parameters:
    """Starts of the shapes and types that `chain_starts` will give."""
    family, ones = problem.family, np.ones((problem.num_places, problem.dim), problem.source.dtype)
    shapes = jax.eval_shape(
        lambda: family.shown(jnp.asarray(ones[:, 0]), family.uniform(jnp.asarray(ones)))
    )
    return jax.tree.map(lambda leaf: np.ones((num_chains, *leaf.shape), leaf.dtype), shapes)


def _begin(kernel: Gibbs | Nuts, table: Any, key: Array, starts: Parameters) -> Any:
    keys = jax.random.split(key, len(starts.kappa))
    return lax.map(lambda chain: kernel.begin(table, *chain), (keys, starts))


def _for_all_chains(
    method: ChainMethod, kernel: Gibbs | Nuts, table: Any, length: int, work: Work, states: Any
) -> tuple[Callable[[Any, Any], Any], Any]:
    """`_stretch` as a function of all the chains' states and counts, and those states in place."""
    if callable(method):
        return method(jax.jit(partial(_stretch, kernel, table, length))), states
    mesh = None
    if method == "parallel":
        mesh = Mesh(np.array(jax.local_devices()[: len(jax.tree.leaves(states)[0])]), "chains")
        states = jax.device_put(states, NamedSharding(mesh, PartitionSpec("chains")))
        table = jax.device_put(table, NamedSharding(mesh, PartitionSpec()))
    program = compiled(_stretches, work._replace(is_repeated=True), *_STATIC)
    return partial(program, method, mesh, length, kernel, table), states


def _stretches(
    method: str, mesh: Any, length: int, kernel: Gibbs | Nuts, table: Any, states: Any, counts: Any
) -> Any:
    def in_turn(table: Any, states: Any, counts: Array) -> Any:
        return lax.map(lambda chain: _stretch(kernel, table, length, *chain), (states, counts))

    if method == "vectorized":
        return jax.vmap(lambda state: _stretch(kernel, table, length, state, counts[0]))(states)
    if method == "sequential":
        return in_turn(table, states, counts)
    each = PartitionSpec("chains")
    specs = PartitionSpec(), each, each
    on_devices = jax.shard_map(in_turn, mesh=mesh, in_specs=specs, out_specs=each, check_vma=False)
    return on_devices(table, states, counts)


def _stretch(
    kernel: Gibbs | Nuts, table: Any, length: int, state: Any, count: Array
) -> tuple[Any, Draw]:
    """One chain's state after `count` steps, and its draws at the front of `length` places."""
    step = jax.jit(kernel.step)  # traced once, for its shapes and for the loop
    shapes = jax.eval_shape(step, table, state)[1]

    def record(index: Array, carried: tuple[Any, Draw]) -> tuple[Any, Draw]:
        state, draw = step(table, carried[0])
        put = partial(lax.dynamic_update_index_in_dim, index=index.astype(jnp.uint32), axis=0)
        return state, jax.tree.map(put, carried[1], draw)

    blank = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), count, record, (state, blank))
