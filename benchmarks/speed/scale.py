"""The whole call at up to a million rows."""

from benchmarks.speed.timing import FIRST_RELEASE, Result, alone, in_turn
from benchmarks.speed.work import whole_call

MILLION = 1_000_000


def under_si():
    (ours, memory), (first, _) = (
        alone(whole_call, MILLION, "SI", released=r) for r in (False, FIRST_RELEASE)
    )
    work = "A million rows and 10 covariates, SI"
    yield Result(
        work,
        f"{ours:.0f} s; release 0.1 {first:.0f} s",
        first / ours,
        "times faster",
        3,
    )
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
