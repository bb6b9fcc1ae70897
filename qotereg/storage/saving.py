"""Saving and loading a fit or a rule.

Saving turns objects into plain records, checks those against the schema, and writes them to
an archive. Loading reads, migrates and checks the records, builds the objects, and tries them.
"""

import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

from qotereg.common.arguments import shortened
from qotereg.common.version import __version__
from qotereg.data.splits import feature_matrix
from qotereg.fit.arms.fit import ArmsFit
from qotereg.fit.fit import Fit
from qotereg.fit.provenance import Provenance
from qotereg.policy.tree import Node
from qotereg.rules.learned import LearnedRule, TrainingRows
from qotereg.storage import archive, schema
from qotereg.storage.earlier import with_faults_noted
from qotereg.storage.formulas import UntrustedError
from qotereg.storage.migrations import migrate
from qotereg.storage.records import Builder, to_plain
from qotereg.storage.settings import CrossFitted
from qotereg.storage.types import MismatchError, UnknownPartError
from qotereg.storage.values import from_json, to_json

# The relative gap allowed between a saved bound and the same one computed again. Chosen: room
# for a solver's error, yet too little for a different welfare function.
_WELFARE_RTOL = 1e-5

Content = Fit | LearnedRule | ArmsFit | CrossFitted


class _ActionNeededError(ValueError):
    """The file may be intact, but the user must do something before it opens."""


def save(content: Content, path: str | os.PathLike[str]) -> None:
    plain, arrays = to_plain(content), list[np.ndarray]()
    try:
        schema.check(plain)  # No file is written that could not be read.
    except MismatchError as error:
        raise ValueError(
            f"The file format cannot store this: {error}. Keep it with pickle or joblib."
        ) from None
    tree = to_json(plain, arrays)
    manifest = {
        "format": "qotereg",
        "version": schema.FORMAT_VERSION,
        "written_by": __version__,
    }
    sealed = {**manifest, "sha256": archive.digest(tree, arrays), "content": tree}
    archive.write_archive(Path(path).expanduser(), sealed, arrays)


def load(
    path: str | os.PathLike[str],
    trusted: bool,
    functions: Mapping[str, Callable[..., object]],
) -> Content:
    """Return the fit or rule in a file, after checking its format, schema and consistency.

    Unless ``trusted``, its expansion is limited and its formula may use only listed pieces.
    ``functions`` are the user's own that it names. A fault in its content raises a
    ValueError.
    """
    with Path(path).expanduser().open("rb") as file:
        try:
            plain = _read(file, os.fspath(path), trusted)
            schema.check(plain)
            builder = Builder(trusted, functions)
            content = cast(Content, builder.build(plain))
            _verify(content, builder.uses_own_code or trusted)
        except (UntrustedError, _ActionNeededError) as error:
            raise ValueError(str(error)) from None
        except UnknownPartError as error:
            raise ValueError(
                f"{os.fspath(path)} has {error}, which qotereg {__version__} does not know. "
                "Upgrade qotereg: a later release wrote it, unless it was edited."
            ) from None
        except Exception as error:  # Damage can make any of the readers raise anything.
            raise ValueError(
                f"{os.fspath(path)} is cut off, damaged or not a qotereg file "
                f"({shortened(str(error), longest=600)}). Get a fresh copy, or fit and save again."
            ) from error
    if isinstance(content, CrossFitted):  # No earlier release wrote one.
        return content
    return content if isinstance(content, LearnedRule) else with_faults_noted(content)


def _read(file: BinaryIO, name: str, trusted: bool) -> object:
    """Return a file's content as plain values of the current version."""
    with zipfile.ZipFile(file) as opened:
        try:
            if not trusted:
                archive.check_expansion(opened, os.fstat(file.fileno()).st_size)
        except archive.ExpansionError as error:
            raise _ActionNeededError(
                f"{name} {error}, so it was not read. It is damaged, or was packed again "
                "after saving. If you trust where it came from, pass trusted=True."
            ) from None
        manifest = archive.read_manifest(opened)
        version = manifest["version"]
        if manifest["format"] != "qotereg" or type(version) is not int or version < 1:
            raise ValueError("it has another format")
        if version > schema.FORMAT_VERSION:
            raise _ActionNeededError(
                f"{name} has format version {version}, from qotereg "
                f"{manifest.get('written_by')}. This is qotereg {__version__}, which reads up "
                f"to version {schema.FORMAT_VERSION}. Upgrade qotereg."
            )
        arrays, tree = archive.read_arrays(opened), manifest["content"]
    if version > 1 and manifest["sha256"] != archive.digest(tree, arrays):
        raise ValueError(
            "it was changed after it was saved, so not even trusted=True opens it"
        )
    return migrate(from_json(tree, arrays), version)


def _verify(content: Content, uses_own_code: bool) -> None:
    """Check that the parts belong together, by their sizes and then by using them."""
    if isinstance(content, CrossFitted):
        return _verify(content.fit, uses_own_code)
    if isinstance(content, ArmsFit):
        return _verify_arms(content, uses_own_code)
    if isinstance(content, Fit):
        study, design = content.study, content.study.design
        sizes = {
            len(study.y),
            len(study.frame),
            len(design.frame),
            int(study.used.sum()),
        }
        if content.rows is None:
            sizes.add(len(content.estimates.lower))
    else:
        design, rows = content.design, content.training
        sizes = {len(design.frame)}
        if isinstance(rows, TrainingRows):
            sizes |= {len(rows.index), len(rows.population.weights)}
    if len(sizes) > 1:
        raise ValueError("its tables differ in length")
    try:
        design.verify()
        if isinstance(content, Fit):
            _verify_welfare(content)
    except ValueError as error:
        if uses_own_code:
            raise _ActionNeededError(str(error)) from None
        raise
    if isinstance(content, Fit):
        _verify_fit(content)
    else:
        _verify_rule(content)


def _verify_welfare(fit: Fit) -> None:
    """Raise unless the user's welfare function gives the first bounds that were saved."""
    if not callable(fit.problem.options.welfare) or fit.estimates.refuted.all():
        return
    people, saved = fit.people(), fit.estimates
    row = np.flatnonzero(~saved.refuted)[:1]
    recomputed = fit.effects.estimates(people.X[row], people.cost[row])
    if not np.allclose(
        [recomputed.lower, recomputed.upper],
        [saved.lower[row], saved.upper[row]],
        rtol=_WELFARE_RTOL,
        atol=0,
    ):
        raise ValueError(
            "The welfare function does not give the bounds that were saved. Pass the "
            "function that was fitted."
        )


def _verify_fit(fit: Fit) -> None:
    """Raise unless a fit's columns and rows agree, and its marginals work on its own grid.

    The marginals are tried on three rows, so that damage shows on loading and not later.
    """
    named = {*fit.study.needed, *filter(None, [fit.study.cost_name])}
    if not named <= set(fit.study.frame):
        raise ValueError("it lacks a column that it names")
    options = fit.problem.options
    if (
        fit.study.seen is not None
        and options.horizon is None
        and options.missing == "drop"
    ):
        raise ValueError("it has unseen outcomes, and no option that allows for them")
    if fit.left_out is not None:
        whole = fit.left_out.whole
        whole.design.verify()
        sizes = {
            len(whole.y),
            len(whole.frame),
            len(whole.design.frame),
            int(whole.used.sum()),
        }
        if len(sizes) > 1 or not whole.used[fit.study.used].all():
            raise ValueError("its rows are not among those that it began with")
    X = fit.sample.X[:3]
    fit.marginals.grids(X)
    fit.problem.dependence.solver_for(fit.marginals)
    if fit.marginals.quantiles(X).size != fit.problem.grid:
        raise ValueError("its marginals are on another grid")


def _verify_rule(rule: LearnedRule) -> None:
    """Raise unless a rule can describe its assumption, verify its coverage and decide a row."""
    if isinstance(rule.source, Provenance):
        rule.source.problem.dependence.describe(rule.source.correlation)
    if rule.coverage is not None:
        rule.coverage.verify()
    inputs = feature_matrix(rule.features, np.zeros((1, len(rule.design.all_names))))
    rule.model.decide(inputs)
    nodes = [rule.model] if isinstance(rule.model, Node) else []
    if nodes and len(rule.summary.leaves) not in (0, len(nodes[0].leaves(inputs))):
        raise ValueError("its leaves and their figures disagree")
    for node in nodes:
        nodes += filter(None, (node.low, node.high))
        if node.treat >= len(rule.labels or (0, 1)):
            raise ValueError("its leaves and its arms disagree")


def _verify_arms(fit: ArmsFit, uses_own_code: bool) -> None:
    """Raise unless every arm has rows and a fit, and each of those passes as a binary one."""
    arms = np.arange(len(fit.arms.labels))
    if not np.array_equal(np.unique(fit.arms.arm), arms) or {
        len(fit.fits) + 1,
        len(fit.gaps),
    } != {len(arms)}:
        raise ValueError("its arms differ in number")
    for one in fit.treatments:
        _verify(one, uses_own_code)
    for coverage in filter(None, (fit.kept, fit.coverage)):
        coverage.verify()
