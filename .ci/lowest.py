"""The readers, a short sample and a report: what leans most on the versions of other libraries."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import admblp

warnings.filterwarnings("error", category=FutureWarning, module="admblp")

data = admblp.simulation.chia(0, markets=16, draws=10, true_draws=10)
table = data.products.assign(firm_ids="firm " + data.products["firm_ids"].astype(str))
table.to_csv("products.csv", index=False)
table.to_parquet("products.parquet")
table.to_stata("products.dta", write_index=False)
table.to_excel("products.xlsx", index=False)
categorical = pl.from_pandas(table).with_columns(pl.col("firm_ids").cast(pl.Categorical))
files = [f"products.{suffix}" for suffix in ("csv", "parquet", "dta", "xlsx")]
for source in [*files, categorical, categorical.lazy(), pa.Table.from_pandas(table)]:
    read = admblp.read_table(source)
    np.testing.assert_allclose(read["shares"], table["shares"], rtol=1e-12)
    assert list(read["firm_ids"]) == list(table["firm_ids"])

posterior = data.problem().sample("2s", chains=2, draws=200, warmup=100, seed=0)
print(posterior)
assert ((posterior.params - posterior.fit.params).abs() < 2 * posterior.se).all()

fit = posterior.fit
fit.save("fit.admblp")
pd.testing.assert_series_equal(admblp.load("fit.admblp").params, fit.params)
admblp.write_report(fit, "report.html", counterfactuals={"Merger": fit.counterfactual(firm_ids={1: 0})})
