"""Altered copies of the committed tables."""

import json
import shutil

import numpy as np
from support import ROOT

from linresp.reproduction.study.csv_files import read_table, write_table
from linresp.reproduction.study.plan import ALL_TABLES
from linresp.reproduction.verdict.run import load_run

COMMITTED = ROOT / "paper" / "tables"


class Copy:
    """Edit `tables` and `provenance`, then save."""

    def __init__(self, folder, *experiments):
        self.folder = shutil.copytree(COMMITTED, folder)
        self.tables = {name: read_table(folder, name) for name in (*ALL_TABLES, "timings")}
        self.provenance = json.loads((folder / "provenance.json").read_bytes())
        self.studies = self.provenance["config"]["experiments"]
        for name in set(self.studies) - set(experiments or self.studies):
            del self.studies[name]
        for name, table in self.tables.items():
            kept = table[table["experiment"].isin(self.studies)]
            self.tables[name] = kept.reset_index(drop=True)
        self.samples, self.exact = self.tables["samples"], self.tables["exact"]

    def flip_correction(self, name, column):
        table, keys = self.tables[name], ["experiment", "scheme", "step", "horizon"]
        bare = table[table["weight"] == "modified-uncorrected"].set_index(keys)[column]
        full = table[table["weight"] == "modified"].join(bare.rename("bare"), on=keys)
        full = full.dropna(subset="bare")
        table.loc[full.index, column] = 2 * full["bare"] - full[column]

    def resample(self, name, samples):
        """Another sample size with the same z-scores."""
        rows, own = self.samples, self.samples["experiment"] == name
        scale = np.sqrt(rows["samples"] / samples)
        rows.loc[own, "value"] = rows["exact"] + (rows["value"] - rows["exact"]) * scale
        rows.loc[own, "samples"] = self.studies[name]["samples"] = samples

    def save(self):
        for name, table in self.tables.items():
            write_table(self.folder / f"{name}.csv", name, table)
        (self.folder / "provenance.json").write_text(json.dumps(self.provenance))
        return self.folder

    def save_consistently(self):
        """As a faulty program would have written them: every derived column follows the edit."""
        rows, run = self.samples, load_run(self.save())
        for column in ("exact", "exact_infinite", "reference"):
            rows[column] = run.points[column]
        rows["stderr"] = np.sqrt(rows["variance"] / rows["samples"])
        rows["low"], rows["high"] = (rows["value"] + z * rows["stderr"] for z in (-1.96, 1.96))
        rows["z"] = (rows["value"] - rows["exact"]) / rows["stderr"]
        rows["error"] = rows["value"] - rows["reference"]
        rows["step_error"] = rows["error"] - (rows["exact"] - rows["exact_infinite"])
        known = rows.groupby("experiment")["reference"].first()
        self.exact["error"] = self.exact["exact"] - self.exact["experiment"].map(known)
        rates = self.tables["rates"]
        keys = list(zip(rates["experiment"], rates["scheme"], rates["weight"], strict=True))
        for series in load_run(self.save()).of_kind("bias", "orders"):
            key = (series.about.experiment, series.about.scheme, series.about.weight)
            rates.loc[[found == key for found in keys], "rate"] = series.fitted().rate
        return self.save()
