"""The rank test, and a report on how far data can be trusted."""

import textwrap

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jnzs.data.matrices import Data, Facts
from jnzs.data.plant import identify
from jnzs.data.sampled.symptoms import ADVICE, Symptom
from jnzs.problem.arrays import is_traced
from jnzs.problem.status import Status

_LARGE_MISFIT = 0.01


class DataWarning(UserWarning):
    """A log does not look like a linear system, or cannot support the gains."""


class Diagnosis(eqx.Module):
    """What `diagnose` finds.

    Attributes:
        rank: the number of directions of (x, u) that the data excite by more than rounding and noise.
        needed: the rank that a solve needs, n + m.
        condition: the condition number of the stacked x and u, after scaling rows and columns.
        misfit: the part of the changes of state that no linear plant explains, from 0 to 1. Noise counts too.
        samples: the rows of a log, or the columns of data matrices.
        skipped: the steps of a log that were left out, because rows are missing there.
    """

    rank: Int[Array, "*batch"]
    needed: int = eqx.field(static=True)
    condition: Float[Array, "*batch"]
    misfit: Float[Array, "*batch"]
    samples: Int[Array, "*batch"]
    skipped: Int[Array, "*batch"]
    _code: Int[Array, "*batch"]
    _symptoms: Int[Array, "*batch 2"] | None

    @property
    def exciting(self) -> Bool[Array, "*batch"]:
        """Whether the data pass the rank test."""
        return self._code == Status.SUCCESS

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each doubt about the data, with a remedy; for a batch, those about any member. Not under `jit`."""
        messages = []
        for index in np.ndindex(self.rank.shape):
            code, rank, misfit = (np.asarray(x)[index] for x in (self._code, self.rank, self.misfit))
            if code == Status.NOT_FINITE:
                messages.append(Status.NOT_FINITE.message)
            elif code == Status.NOT_EXCITING:
                messages.append(_rank_warning(int(rank), self.needed))
            if self._symptoms is not None:
                messages += _advice(*np.asarray(self._symptoms)[index])
            elif misfit > _LARGE_MISFIT:
                messages.append(
                    f"No linear plant explains {misfit:.0%} of delta_x. Noise in data matrices biases the gains; "
                    "Data.from_samples removes that bias, and tests the log for other causes."
                )
            elif code == Status.SUCCESS and misfit * np.asarray(self.condition)[index] > 0.1:
                messages.append(
                    "The weakest direction of the data is not much larger than their noise, so the gains may be far "
                    "off. Give every input its own exciting signal, on top of any feedback, or make it larger."
                )
        return tuple(dict.fromkeys(messages))

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.rank, jax.Array | np.ndarray | np.generic):
            return eqx.tree_pformat(self)
        if self.rank.ndim:
            head = f"Diagnoses of {self.rank.size} data sets: {np.sum(self.exciting)} have rank {self.needed}"
        else:
            skipped = f" ({self.skipped} steps skipped)" if self.skipped else ""
            head = (
                f"Diagnosis of {self.samples} samples{skipped}: rank {self.rank} of {self.needed}, "
                f"condition {self.condition:.1e}, misfit {self.misfit:.1e}"
            )
        return "\n".join([head, *(textwrap.fill(f"Warning: {message}", 100) for message in self.warnings)])


def diagnose(data: Data) -> Diagnosis:
    """Test rank [x; u] = n + m, and report the conditioning, the misfit and any warnings.

    The numbers work under `jit` and `vmap`, and on batches.
    """
    if not isinstance(data, Data):
        raise TypeError(f"diagnose takes a jnzs.Data, not {type(data).__name__}. Build one with Data.from_samples.")
    return _diagnose(data)


@jax.jit
def _diagnose(data: Data) -> Diagnosis:
    fit, shape = identify(data), data.batch_shape
    head = fit.rank, data.states + sum(data.inputs)
    if data.evidence is None:
        columns = jnp.full(shape, data.x.shape[-1], jnp.int32)
        return Diagnosis(*head, fit.condition, fit.misfit, columns, 0 * columns, fit.code, None)
    facts = Facts(*jnp.unstack(jnp.broadcast_to(data.evidence.facts[..., 0, :], (*shape, len(Facts._fields))), axis=-1))
    samples, skipped, *found = (
        jnp.asarray(x, jnp.int32) for x in (facts.samples, facts.skipped, facts.symptoms, facts.glitch)
    )
    return Diagnosis(*head, facts.condition, facts.misfit, samples, skipped, fit.code, jnp.stack(found, -1))


def log_warnings(data: Data) -> list[str]:
    """The warnings about a single log, without compiling anything."""
    assert data.evidence is not None
    facts = Facts(*np.asarray(data.evidence.facts)[0])
    supported = np.any(np.vstack([data.x, *data.u]), axis=0)
    rank = [] if supported.all() else [_rank_warning(int(supported.sum()), supported.size)]
    return rank + _advice(int(facts.symptoms), int(facts.glitch))


def _advice(found: int, row: int) -> list[str]:
    return [ADVICE[symptom].format(row=row) for symptom in Symptom(int(found))]


def _rank_warning(rank: int, needed: int) -> str:
    return (
        f"The data cannot support the gains: beyond rounding and noise they have rank {rank}, and need {needed}. "
        "Give every input its own exciting signal, on top of any feedback; make it larger, or record for longer."
    )
