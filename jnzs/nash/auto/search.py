"""The state of the search for one game's equilibrium."""

from typing import NamedTuple

from jnzs.nash.outcome import Outcome
from jnzs.numerics.matrices import Count, Flag


class Search(NamedTuple):
    outcome: Outcome  # The most telling one so far.
    attempt: Count  # The number of the next attempt.
    resumable: Flag  # Whether the first pass came close, so that the next attempt should go on from there.
    news: Flag  # Whether the last attempt replaced the outcome.
    unfinished: Flag
