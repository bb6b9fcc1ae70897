"""Databases in which to run a rule's SQL. Each is a function of an expression and a frame."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from glob import glob

import numpy as np
import pandas as pd
import pytest


def _type_of(column):
    if pd.api.types.is_bool_dtype(column):
        return "BOOLEAN"
    if pd.api.types.is_integer_dtype(column):
        return "INTEGER"
    return "DOUBLE PRECISION" if pd.api.types.is_float_dtype(column) else "TEXT"


def _runner(execute, mark):
    stored = []

    def store(frame):
        stored[:] = [frame]
        frame = frame.assign(row_order=np.arange(len(frame)))
        for name in frame.select_dtypes("category"):
            frame[name] = np.asarray(frame[name])
        names = ['"' + name.replace('"', '""') + '"' for name in frame]
        types = (
            f"{n} {_type_of(c)}" for n, (_, c) in zip(names, frame.items(), strict=True)
        )
        execute("DROP TABLE IF EXISTS t")
        execute(f"CREATE TABLE t ({', '.join(types)})")
        rows = frame.astype(object).where(frame.notna(), None).to_numpy()
        marks = ", ".join([f"({', '.join([mark] * len(names))})"] * len(rows))
        execute(f"INSERT INTO t VALUES {marks}", rows.ravel().tolist())

    def run(sql, frame):
        if not (stored and stored[0] is frame):
            store(frame)
        values = execute(f"SELECT {sql} FROM t ORDER BY row_order").fetchall()
        return np.array(values, dtype=float).squeeze(1)

    return run


@contextmanager
def duckdb():
    with pytest.importorskip("duckdb").connect() as connection:
        yield _runner(connection.execute, "?")


@contextmanager
def postgresql():
    """Start a server of its own, which listens only on a socket in a temporary folder."""
    psycopg = pytest.importorskip("psycopg")
    found = [*glob("/usr/lib/postgresql/*/bin/initdb"), shutil.which("initdb")]
    if not found[0]:
        pytest.skip("PostgreSQL is not installed")
    programs = os.path.dirname(found[0])
    user = "nobody" if os.geteuid() == 0 else None  # It refuses to run as root.
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        if user:
            shutil.chown(folder, user)

        def call(program, *arguments):
            command = [f"{programs}/{program}", "-D", f"{folder}/data", *arguments]
            subprocess.run(
                command, check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL
            )

        call("initdb", "-N", "-U", "test", "-A", "trust", "-E", "UTF8", "--no-locale")
        call("pg_ctl", "-l", "log", "-o", f"-F -k {folder} -h '' -c jit=off", "start")
        try:
            with psycopg.connect(
                host=folder, user="test", dbname="postgres", autocommit=True
            ) as connection:
                yield _runner(connection.execute, "%s")
        finally:
            call("pg_ctl", "-m", "immediate", "stop")
