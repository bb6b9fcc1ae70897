"""The whole call at up to a million rows."""

from benchmarks.speed.timing import Result, alone, in_turn
from benchmarks.speed.work import whole_call

MILLION = 1_000_000


def under_si():
    seconds, memory = alone(whole_call, MILLION, "SI")
    yield Result("A million rows and 10 covariates, SI", "the fit", seconds, "s")
    yield Result("Its peak memory", "with the data", memory, "GB", at_most=2)


def growth():
    few, many = in_turn(
        [
            lambda rows=rows: alone(whole_call, rows, "none")[0]
            for rows in (100_000, MILLION)
        ],
        5,
    )
    work = "A million rows, no assumption"
    yield Result(
        work,
        f"{many:.1f} s; {few:.2f} s at 100,000",
        many / few,
        "times the time",
        at_most=12,
    )
