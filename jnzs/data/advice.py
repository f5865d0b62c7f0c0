"""The doubts that data can raise, each with its remedy."""

import enum


class DataWarning(UserWarning):
    """A log does not look like a linear system, or cannot support the gains."""


class Symptom(enum.IntFlag):
    """In the order in which they are reported."""

    UNEXPLAINED = enum.auto()
    NO_PLANT = enum.auto()
    OFFSET = enum.auto()
    DELAY = enum.auto()
    SATURATION = enum.auto()
    NONLINEAR = enum.auto()
    HIDDEN_DYNAMICS = enum.auto()
    JUMP = enum.auto()
    COARSE = enum.auto()
    SHORT = enum.auto()
    HOLD = enum.auto()
    ZERO_ASSUMED = enum.auto()
    STEADY_INPUT = enum.auto()


ADVICE = {
    Symptom.UNEXPLAINED: (
        "No linear model explains the log: the states do not follow from the inputs, so the gains mean nothing. "
        "Check the columns, and that states and inputs are not swapped. If they are right, noise drowns the inputs' "
        "effect, or some states are not logged: then use jnzs.identify (--outputs on the command line)."
    ),
    Symptom.NO_PLANT: (
        "No continuous-time plant fits the log: a mode changes sign, or dies out, from one sample to the next. "
        "Check that states and inputs are not swapped. Sample faster, or set the option discrete for a discrete-time "
        "plant."
    ),
    Symptom.OFFSET: (
        "The log does not look like a linear system: a constant term is left over, as from a sensor offset or an "
        "operating point away from zero. Leave the option operating_point at auto, so that it is fitted."
    ),
    Symptom.DELAY: (
        "The log does not look like a linear system with the assumed delay: the states follow the inputs late or "
        "early. Leave the options delay and hold at auto, and check that the input columns are in step with the "
        "states."
    ),
    Symptom.SATURATION: (
        "The log does not look like a linear system: the response is not proportional to the input, as with "
        "saturation or a dead zone. Change the amplitude, or log the input that the actuator really applied."
    ),
    Symptom.NONLINEAR: (
        "The log does not look like a linear system: the misfit follows a nonlinear function of the states. "
        "Stay closer to the operating point, and check that no sensor saturates."
    ),
    Symptom.HIDDEN_DYNAMICS: (
        "The log does not look like a linear system of these states alone: the misfit shows hidden dynamics, as from "
        "a state that is not logged or a sensor that lags, so the gains may be off by more than their standard "
        "errors. Treat the signals as outputs, with jnzs.identify (--outputs on the command line)."
    ),
    Symptom.JUMP: (
        "The step from {place} fits far worse than the rest, as after a sensor glitch or a reset. Leave the option "
        "spikes at auto, delete the bad rows, or split the log into runs there."
    ),
    Symptom.COARSE: (
        "The plant's fastest mode is barely resolved by the samples, so it may be aliased. Sample faster, or set the "
        "option discrete to design in discrete time."
    ),
    Symptom.SHORT: (
        "The log is too short to tell noise from signal, so the fit is plain least squares, which noise biases. "
        "Record for longer."
    ),
    Symptom.HOLD: (
        "The inputs vary slowly, and the log does not show whether they were held between samples. Say which: set "
        "the option hold to held or to smooth."
    ),
    Symptom.ZERO_ASSUMED: (
        "The log cannot tell an operating point from the effect of the inputs, so zero states and inputs are taken as "
        "an equilibrium. If they are one, turn the option operating_point off. Otherwise give that option the "
        "equilibrium, or record every input at more than one level."
    ),
    Symptom.STEADY_INPUT: (
        "The log cannot tell an operating point from the effect of the inputs, as when an input stays at one level. "
        "If you know an equilibrium, give it as the option operating_point."
    ),
}


def advice(symptoms: int, jump_time: float, jump_run: int) -> list[str]:
    """The warning for each symptom. `jump_run` counts from 1, and is zero for a log of one run."""
    place = f"t = {jump_time:.12g}" + (f" in run {jump_run}" if jump_run else "")
    return [ADVICE[symptom].format(place=place) for symptom in Symptom(symptoms)]


def log_warnings(symptoms: int, jump_time: float, jump_run: int, rank: int, needed: int) -> list[str]:
    """All the warnings about a log. Wrong columns come first, since exciting the plant harder would not mend them."""
    # The first is about gains, so it needs the full rank. The second explains a shortfall, which a pool may mend.
    symptoms &= ~(Symptom.ZERO_ASSUMED if rank < needed else Symptom.STEADY_INPUT)
    first = symptoms & Symptom.UNEXPLAINED
    shortfall = [rank_warning(rank, needed)] if rank < needed else []
    return advice(first, jump_time, jump_run) + shortfall + advice(symptoms ^ first, jump_time, jump_run)


def rank_warning(rank: int, needed: int) -> str:
    return (
        f"The data cannot support the gains: beyond rounding and noise they have rank {rank}, and need {needed}. "
        "Give every input its own exciting signal, on top of any feedback; make it larger, or record for longer."
    )
