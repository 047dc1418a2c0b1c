"""Tables whose rows are sharded over several devices or hosts, and are processed where they lie."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from numpyro_watson.inputs.arrays import AnyArray, float_dtype, real_array
from numpyro_watson.inputs.tables import (
    NO_DIRECTION,
    check_label_form,
    check_table_shape,
    check_weight_scale,
    each_weight,
    label_rule,
)
from numpyro_watson.tables.arranging import arrange
from numpyro_watson.tables.blocks import NO_EXTRAS, Blocks, Extras, Layout, Sample, running_total
from numpyro_watson.tables.dense import map_rows
from numpyro_watson.tracing import is_traced


def is_sharded(x: Any) -> bool:
    """Return whether `x` is a JAX array that is laid out over a mesh of devices.

    For a traced array, only sharding along the mesh's explicit axes can be detected.
    """
    if isinstance(x, jax.core.Tracer):
        return any(jax.typeof(x).sharding.spec)
    if not (isinstance(x, jax.Array) and isinstance(x.sharding, NamedSharding)):
        return False
    return x.sharding.mesh.size > 1 or any(x.sharding.spec)


class ShardedSource(NamedTuple):
    """A checked table that is sharded by rows. It has the interface described in sources.py."""

    x: Array
    weight: Array | None
    num_counted: int
    mesh: Any
    axes: tuple[str, ...]
    num_parts: int = 1

    @classmethod
    def open(cls, x: Array, sample_weight: Any, dim: int | None) -> "ShardedSource":
        """Check the table and its weights without gathering them on one device.

        Every host raises the same error or none, so no host is left waiting for one that stopped.
        """
        check_table_shape("x", real_array("x", x).shape, dim)
        sharding: Any = jax.typeof(x).sharding if is_traced(x) else x.sharding
        # Any mesh axes that split the columns are used to split the rows instead.
        axes = tuple(jax.tree.leaves(tuple(sharding.spec)))
        source = cls(x, None, len(x), sharding.mesh, axes)
        source = source._replace(x=source._spread(x).astype(float_dtype(x)))
        if sample_weight is not None:
            weight = each_weight(sample_weight, len(x))
            source = source._replace(weight=source._spread(weight).astype(source.dtype))
        if is_traced(source.x, source.weight):
            return source
        return source._replace(num_counted=source._check_values())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.x.shape

    @property
    def dtype(self) -> np.dtype:
        return self.x.dtype

    @property
    def row_cost(self) -> float:
        return self.shape[1]

    def check_labels(self, name: str, labels: Any, allowed: range) -> Array:
        labels = self._spread(check_label_form(name, labels, len(self.x)))
        unknown = (labels < allowed.start) | (labels >= allowed.stop)
        if self.weight is not None:
            unknown &= self.weight > 0
        self._refuse(unknown, f"{name} {label_rule(allowed, unknown & (labels == -1))}")
        return labels.astype(np.int32)

    def blocks(self, sample: Sample | None = None, extras: Extras = NO_EXTRAS) -> Blocks:
        extras = jax.tree.map(self._spread, extras)
        return _arrange(self.x, self.weight, extras, sample, self._layout)

    def map(self, function: Callable[..., Array], *arguments: Any) -> Array:
        return _map(function, self._layout, self.x, arguments)

    @property
    def _layout(self) -> Layout:
        return Layout(self.x.shape[1], self.num_parts, self.mesh, self.axes)

    def _spread(self, values: AnyArray) -> Array:
        """Shard `values` along their first dimension, in the same way as the table's rows."""
        sharding = NamedSharding(self.mesh, PartitionSpec(self.axes))
        if is_traced(self.x, values) and self.mesh.explicit_axes:
            return jax.sharding.reshard(values, sharding)
        return jax.device_put(values, sharding)

    def _check_values(self) -> int:
        """Raise at a bad weight or row, and otherwise count the rows of positive weight."""
        counted: Any = True
        if self.weight is not None:
            self._refuse(~jnp.isfinite(self.weight), "sample_weight is NaN or infinite")
            self._refuse(self.weight < 0, "sample_weight is negative")
            if not is_traced(largest := jnp.max(self.weight)):
                check_weight_scale(float(largest), self.dtype)
            counted = self.weight > 0
        faults = _faults(self.x)
        if not is_traced(faults) and jnp.any((faults > 0) & counted):
            row = self._first((faults > 0) & counted)
            for code, cause in enumerate(NO_DIRECTION, start=1):
                if self._first((faults == code) & counted) == row:
                    raise ValueError(f"x {cause} (first at row {row})")
        known = self.weight is not None and not is_traced(counted)
        return int(jnp.sum(counted)) if known else len(self.x)

    def _refuse(self, bad: Array, message: str) -> None:
        if not is_traced(bad) and jnp.any(bad):
            raise ValueError(f"{message} (first at row {self._first(bad)})")

    def _first(self, flags: Array) -> int:
        return int(_first_row(self.mesh, self.axes, flags))


def _on_each(function: Callable[..., Any], mesh: Any, inputs: Any, outputs: Any) -> Any:
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


@jax.jit
def _arrange(x: Array, weight: Any, extras: Extras, sample: Any, layout: Layout) -> Blocks:
    inputs = *[PartitionSpec(layout.axes)] * 3, PartitionSpec()
    each = _on_each(partial(arrange, layout=layout), layout.mesh, inputs, Blocks.partition(layout))
    return each(x, weight, extras, sample)


@partial(jax.jit, static_argnums=0)
def _map(function: Any, layout: Layout, x: Array, arguments: tuple) -> Array:
    function, spread = partial(map_rows, function, layout.num_parts), PartitionSpec(layout.axes)
    return _on_each(function, layout.mesh, (spread, PartitionSpec()), spread)(x, arguments)


@jax.jit
def _faults(x: Array) -> Array:
    """Return 0 for each good row, and for a bad one, 1 + its fault's index in `NO_DIRECTION`."""
    zero = jnp.where(jnp.all(x == 0, axis=1), 3, 0)
    return jnp.where(jnp.isnan(x).any(axis=1), 1, jnp.where(jnp.isinf(x).any(axis=1), 2, zero))


@partial(jax.jit, static_argnums=(0, 1))
def _first_row(mesh: Any, axes: tuple[str, ...], flags: Array) -> Array:
    """Return the index in the whole table of the first flagged row, or n if there is none."""

    def first(flags: Array) -> Array:
        before, _, num_rows = running_total(jnp.asarray(len(flags)), axes)
        return lax.pmin(jnp.where(jnp.any(flags), before + jnp.argmax(flags), num_rows), axes)

    return _on_each(first, mesh, PartitionSpec(axes), PartitionSpec())(flags)
