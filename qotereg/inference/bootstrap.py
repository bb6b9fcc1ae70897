"""The bootstrap of a fit: which units are resampled, and what is kept of the replicates.

Units are taken to be independent draws from one population. `resampling` draws them, `replicates`
fits the marginals and the bounds to each draw, and `intervals` has the formulas of the limits.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arguments import check_count, listing
from qotereg.common.arrays import Floats, Ints
from qotereg.common.errors import SolverError, muted, warn
from qotereg.common.findings import Finding, warning
from qotereg.common.progress import describe_duration
from qotereg.data.assignment import read_clusters
from qotereg.data.frames import PerRow
from qotereg.data.people import People
from qotereg.fit.clustering import Nesting, require_whole_units
from qotereg.fit.effects import LEARNED_RULES
from qotereg.fit.fit import Fit
from qotereg.inference.replicates import Replicate, Resampler, Task, WithinClusters, run
from qotereg.rules.candidates import AnyRule, Candidates

# Chosen, as a rule of thumb: resampling fewer units than this in an arm gets a warning, as the
# intervals then tend to be too short.
_FEW_UNITS = 20
# Chosen, to catch a slip: every replicate is kept in memory, and no interval needs more.
_MOST_REPS = 1_000_000
# Chosen: a run that may take over ten minutes is announced before it starts.
_ANNOUNCED_SECONDS = 600


@dataclass(frozen=True)
class Replicates:
    """The fit's own measurements, the replicates', and why the others failed."""

    fit: Fit
    people: People | None
    seed: int
    scheme: str
    estimate: Replicate
    draws: list[Replicate]
    failures: list[str]
    findings: list[Finding]

    def bounds(self, of_people: bool) -> Floats:
        """Return an array of 1 + replicates by (lower, upper) by quantities; the fit's is first.

        The quantities are the chosen people's bounds if ``of_people``, and else the population's.
        """
        every = [self.estimate, *self.draws]
        if of_people:
            return np.array([[one.people.lower, one.people.upper] for one in every])
        return np.array([np.transpose(list(one.population.values())) for one in every])

    def by_rule(self, kind: str) -> dict[str, str]:
        """Return the name of each rule's estimand of one kind."""
        return {
            e.rule: e.name
            for e in self.estimate.population
            if e.rule is not None and e.kind == kind
        }

    def stability(self) -> Floats:
        """Return each person's share of replicates that have the fit's own decision."""
        own, *others = (
            one.people.decisions()["deterministic"]
            for one in (self.estimate, *self.draws)
        )
        return np.where(np.isnan(own), np.nan, np.mean(own == np.array(others), axis=0))


def bootstrap(
    fit: Fit,
    reps: int,
    seed: int,
    cluster: PerRow | None,
    people: People | None,
    n_jobs: int | None,
    rules: Mapping[str, AnyRule],
    with_population: bool,
) -> Replicates:
    """Return the fit's estimates and ``reps`` replicates of them, with any findings.

    The units are clusters if there are any, else counted people under frequency=True, else rows.
    Clusters that the formula has a level for are resampled within too (`WithinClusters`): drawing
    such a cluster whole would leave its own fitted distribution unchanged.

    Each replicate gives the bounds of ``people``, and if ``with_population``, the population's
    estimands. Built-in rules are made again in each, and ``rules`` are held fixed. A replicate that
    fails is left out and reported, so the limits are conditional on success. If over half fail,
    this raises a `SolverError`.
    """
    fit.problem.estimator.require_refits("the bootstrap")
    reps, seed = check_count("reps", reps, 2, _MOST_REPS), check_count("seed", seed, 0)
    if fit.is_outdated:  # The estimate must be found as the replicates are.
        with muted():
            fit = fit.update()
    if taken := [name for name in rules if name in LEARNED_RULES]:
        raise ValueError(
            f"rules= reuses the built-in names {listing(taken)}. Rename them."
        )
    if fit.estimates.refuted.all():
        raise ValueError(
            "No row has bounds, so there is nothing to give intervals for."
        )
    people = people and people.keeping(fit.study.needed)
    clusters, name = fit.sample.clusters, fit.cluster_name
    findings: list[Finding] = []
    if cluster is not None:
        name = cluster if isinstance(cluster, str) else ""
        clusters = read_clusters(fit.study.per_row(cluster, "cluster"), name)
        require_whole_units(fit.sample.units, clusters)
    resampler, scheme = _resampler(fit, clusters, name)
    if clusters is not None:
        counts = fit.sample.people
        nesting = Nesting.of(fit.study, fit.problem.estimator, clusters, counts)
        if nesting.rows.any():
            sample = replace(fit.sample, clusters=clusters)
            within = WithinClusters.of(sample, nesting.rows, counts)
            resampler = replace(resampler, within=within)
            scheme += ", and rows within those that the formula has a level for"
        if cluster is not None:  # Otherwise the fit has said so.
            findings += nesting.findings(nesting.beyond_remedy)
    findings += _too_few_units(fit, resampler, in_clusters=clusters is not None)
    candidates = Candidates.of(fit)
    fixed = {name: candidates.decided(rule)[0] for name, rule in rules.items()}
    task = Task.of(
        fit, people or fit.study.people(slice(0)), fixed, resampler, clusters
    )
    if with_population:
        _announce_if_slow(fit, reps)
    else:
        task = replace(task, rows=task.rows[:0])
    with muted():
        estimate = task.measure(fit.effects, np.ones(len(task.cost)))
    replicates = run(task, reps, seed, n_jobs)
    draws = [replicate for replicate in replicates if isinstance(replicate, Replicate)]
    failures = [replicate for replicate in replicates if isinstance(replicate, str)]
    if failures:
        commonest = Counter(failures).most_common(1)[0][0]
        if len(draws) < max(2, reps / 2):
            raise SolverError(
                f"{len(failures)} of {reps} replicates failed, most often with: {commonest} "
                "Too few are left to give intervals."
            )
        findings.append(
            warning(
                "failed_replicates", failed=len(failures), reps=reps, error=commonest
            )
        )
    has_bounds = ~estimate.people.refuted
    if refuted := sum(np.any(draw.people.refuted & has_bounds) for draw in draws):
        findings.append(warning("person_refuted", replicates=refuted))
    if lost := sum(draw.lost_rows for draw in draws):
        findings.append(warning("rows_refuted", replicates=lost))
    return Replicates(fit, people, seed, scheme, estimate, draws, failures, findings)


def _resampler(
    fit: Fit, clusters: Ints | None, name: str | None
) -> tuple[Resampler, str]:
    """Return the resampler of clusters, counted people or rows, and its description."""
    study = fit.study
    if clusters is not None:
        count = clusters.max() + 1
        return Resampler(clusters, np.ones(count)), f"{count:,} clusters" + (
            f" of {name}" if name else ""
        )
    rows = np.arange(len(study.y))
    if study.frequency:
        scheme = f"{study.weights.sum():,.0f} counted people"
        return Resampler(rows, study.weights), scheme
    weighted = ", each with its weight" if study.weights_name is not None else ""
    return Resampler(rows, np.ones(len(rows))), f"{len(rows):,} rows{weighted}"


def _too_few_units(fit: Fit, resampler: Resampler, in_clusters: bool) -> list[Finding]:
    findings = []
    for arm in (0, 1):
        units = np.unique(resampler.units[fit.study.treated == arm])
        if (count := resampler.copies[units].sum()) < _FEW_UNITS:
            findings.append(
                warning(
                    "few_resampled",
                    arm=arm,
                    units=count,
                    in_clusters=in_clusters,
                    fewest=_FEW_UNITS,
                )
            )
    return findings


def _announce_if_slow(fit: Fit, reps: int) -> None:
    each = fit.effects.seconds_per_row()
    seconds = reps * each * len(np.unique(fit.people().X, axis=0)) if each else 0.0
    if seconds > _ANNOUNCED_SECONDS:
        warn(
            f"Each replicate needs a solver for every row, which may take about "
            f"{describe_duration(seconds)} on one core. Lower reps= or grid=, set n_jobs=, "
            "or first choose rows with update(rows=...)."
        )
