"""A study's stored runs as one table."""

from collections.abc import Sequence

import pandas as pd

from ratestudy.storage.ledger import Ledger
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import Kind, Rows, columns_of

_COORDINATES = ["measure", "path", "epsilon", "method", "particles", "replicate", "run"]


def valid_runs(manifest: Manifest, rows: Sequence[Rows]) -> pd.DataFrame:
    """Return each run that counts, once, in the order of its coordinates.

    `rows` holds the stored rows for each value of sweep.vary. Those include runs that do not count:
    ones that a change has made invalid, and copies that were made for another metric.
    """
    varied = ["varied"] if manifest.study.sweep.vary else []
    frames = []
    for variant, own in zip(manifest.variants, rows, strict=True):
        ledger = Ledger(variant)
        for table in own.tables(Kind.RUNS):
            positions = ledger.enter(table).positions
            if len(positions):
                frame = table.take(positions).to_pandas()
                frames.append(frame.assign(varied=float(variant.varied)) if varied else frame)
    if not frames:
        return pd.DataFrame(columns=[*_COORDINATES, *varied])
    runs = pd.concat(frames).sort_values([*varied, *_COORDINATES], ignore_index=True)
    # A metric that the study no longer has may have been measured by code that has since changed.
    declared = columns_of(Kind.RUNS, manifest.study.error.metrics)
    return runs[[column.name for column in declared if column.name in runs]]
