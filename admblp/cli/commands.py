"""The commands and their flags."""

import csv
import importlib.metadata
import os
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from admblp.cli import machine, model_file
from admblp.cli.console import FAILURE, NOT_CONVERGED, as_json, say
from admblp.display.cautions import Caution, warn
from admblp.errors import DataError, ModelError, require_choice
from admblp.runtime.checkpoints import atomic

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)


class _Command(TyperCommand):
    """Says so when a flag's later value displaces an earlier one."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = [word.partition("=")[0] for word in args]
        for flag in self.params:
            single = not (flag.multiple or getattr(flag, "is_flag", True))
            if single and sum(map(given.count, flag.opts)) > 1:
                text = f"{flag.opts[0]} is repeated, and only the last counts. Join a formula's terms by +."
                warn([Caution("argument-unused", text)])
        return super().parse_args(ctx, args)


def _flag(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Device = Annotated[str | None, _flag("cpu|gpu", "Where to compute. An absent GPU is an error.")]
Encoding = Annotated[str | None, _flag("NAME", "The files' encoding, such as cp1250. Default: detected.")]
Decimal = Annotated[str | None, _flag("MARK", "The decimal mark, '.' or ','. Default: detected.")]
Sheet = Annotated[str | None, _flag("NAME", "The Excel sheet that holds the products.")]
Merge = Annotated[
    list[str] | None, _flag("A,B", "Simulate a merger of these firms. Repeat for others at once.")
]


def _version(asked: bool) -> None:
    if asked:
        print(f"admblp {importlib.metadata.version('admblp')}")
        raise typer.Exit


@app.callback()
def _before(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Estimate demand for differentiated products, and simulate mergers and other changes."""


def _firms(merge: list[str]) -> list[list[str]]:
    return [[firm.strip() for firm in row] for row in csv.reader(merge, skipinitialspace=True)]


@app.command(cls=_Command)
def demo(
    seed: Annotated[int, typer.Option(min=0, help="Which simulated data set.")] = 0,
    device: Device = None,
    json: Json = False,
) -> None:
    """Simulate markets, estimate them and merge two firms."""
    from admblp.cli.demo import run_demo

    text, facts = run_demo(seed, machine.choose_compute({"device": device}))
    print(as_json(facts) if json else text)
    raise typer.Exit(0 if facts["converged"] else NOT_CONVERGED)


@app.command(cls=_Command)
def init(
    data: Annotated[Path, typer.Argument(help="A table of products: CSV, Parquet, Stata or Excel.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The model file, or - to print it.")] = Path(
        "model.toml"
    ),
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Draft a model file from a table's columns."""
    from admblp.cli.draft import draft
    from admblp.files.reading import read_table

    printed, output = str(output) == "-", output.expanduser()
    if not printed and os.path.lexists(output):
        raise DataError(f"{output} exists already. Name another file with --output.")
    if not printed and output.suffix.lower() != ".toml":
        raise ModelError(
            f"A model file's name ends in .toml, and {output} does not. Name another with --output."
        )
    given = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
    options: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    table, file = read_table(data, **options), data.expanduser()
    if not file.is_absolute():
        file = Path(os.path.relpath(file.resolve(), output.parent.resolve()))
    text = draft(table, file.as_posix(), options)
    if printed:
        print(text, end="")
        return
    with atomic(output) as handle:
        handle.write(text.encode())
    say(f"Wrote {output}. Edit it, and then run: admblp check {output}")


# The two take the same flags, so that a command line is checked by changing one word.
@app.command("fit", cls=_Command, help="Estimate, run counterfactuals and write the results.")
@app.command("check", cls=_Command, help="Examine the data and the model without estimating.")
def _fit_or_check(
    context: typer.Context,
    source: Annotated[Path, typer.Argument(help="A model file (.toml), or a table of products.")],
    linear: Annotated[str | None, _flag("FORMULA", "Mean utility. Default: 1 + prices.")] = None,
    random: Annotated[str | None, _flag("FORMULA", "The terms with a random coefficient.")] = None,
    interaction: Annotated[
        list[str] | None, _flag("TERM=FORMULA", "A term's demographics. Repeatable.")
    ] = None,
    nests: Annotated[str | None, _flag("COLUMN", "The column of nest ids.")] = None,
    absorb: Annotated[str | None, _flag("FORMULA", "Fixed effects.")] = None,
    instruments: Annotated[
        str | None, _flag("FORMULA", "Excluded instruments. Default: demand_instruments*.")
    ] = None,
    costs: Annotated[str | None, _flag("FORMULA", "Marginal cost, to estimate supply jointly.")] = None,
    agents: Annotated[str | None, _flag("FILE", "The table of agents.")] = None,
    column: Annotated[
        list[str] | None, _flag("DEFAULT=YOURS", "Such as market_ids=city+year. Repeatable.")
    ] = None,
    market_size: Annotated[str | None, _flag("COLUMN|N", "What turns quantities into shares.")] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    method: Annotated[str | None, _flag("NAME", "1s, 2s (default), iterated, cue, sample or frac.")] = None,
    cluster: Annotated[str | None, _flag("COLUMN", "Cluster the errors by this column.")] = None,
    start: Annotated[str | None, _flag("FILE", "Start from a saved result.")] = None,
    checkpoint: Annotated[str | None, _flag("FILE", "Save progress here, and resume from it.")] = None,
    margins: Annotated[str | None, _flag("COLUMN", "Calibrate to these margins, with no estimation.")] = None,
    merge: Merge = None,
    settings: Annotated[
        list[str] | None,
        _flag("KEY=VALUE", "Any key of a model file: estimate.starts=10. Repeatable.", "--set"),
    ] = None,
    device: Device = None,
    output: Annotated[
        str | None, _flag("FOLDER", "Default: SOURCE's name and -results.", "--output", "-o")
    ] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Skip the HTML report.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")] = False,
    json: Json = False,
) -> None:
    from admblp.cli.running import run_check, run_fit

    pairs = [model_file.pair(text, "--column", "prices=p") for text in column or []]
    columns = {
        key: [part.strip() for part in name.split("+")] if "+" in name else name for key, name in pairs
    }
    flags = {
        "model.linear": linear,
        "model.random": random,
        "model.interactions": dict(
            model_file.pair(text, "--interaction", "prices=income") for text in interaction or []
        )
        or None,
        "model.nests": nests,
        "model.absorb": absorb,
        "model.instruments": instruments,
        "supply.costs": costs,
        "data.agents": agents,
        "data.columns": columns or None,
        "data.encoding": encoding,
        "data.decimal": decimal,
        "data.products.sheet": sheet,
        "estimate.method": method,
        "estimate.vcov.cluster": cluster,
        "estimate.start": start,
        "estimate.checkpoint": checkpoint,
        "calibrate.margins": margins,
        "counterfactuals.merger.merge": _firms(merge) if merge else None,
        "compute.device": device,
        "output.folder": output,
        "output.report": False if no_report else None,
    }
    changes = [model_file.nested(key.split("."), value) for key, value in flags.items() if value is not None]
    texts = [f"data.market_size={market_size}"] * (market_size is not None) + (settings or [])
    job = model_file.read_job(source.expanduser(), [*changes, *map(model_file.assignment, texts)])
    raise typer.Exit(run_fit(job, json, quiet) if context.info_name == "fit" else run_check(job, json))


@app.command(cls=_Command)
def show(
    files: Annotated[
        list[Path], typer.Argument(help="Saved results or output folders. Several are compared.")
    ],
    form: Annotated[
        str | None, _flag("NAME", "A table as text, markdown, latex or html.", "--format")
    ] = None,
    elasticities: Annotated[str | None, _flag("MARKET", "Add this market's price elasticities.")] = None,
    merge: Merge = None,
    device: Device = None,
    json: Json = False,
) -> None:
    """Print saved results, or ask more of one."""
    from admblp.cli.mergers import merging
    from admblp.cli.output import result_facts, result_text, saved_result
    from admblp.display.frames import table_text
    from admblp.output.tables import compare
    from admblp.results.loading import load

    if form is not None:
        require_choice("format", form, ["text", "markdown", "latex", "html"])
    if form and json:
        raise ModelError("--format and --json each choose a format. Give one of them.")
    if (table := form or len(files) > 1) and (merge or elasticities is not None):
        raise ModelError(
            "--merge and --elasticities take one result, and no --format. Ask for them separately."
        )
    compute = machine.choose_compute({"device": device})
    names = [file.stem if len({file.stem for file in files}) == len(files) else str(file) for file in files]
    results = {
        name: load(saved_result(file), compute=compute) for name, file in zip(names, files, strict=True)
    }
    result = results[names[0]]
    ranges = {"se": True} if getattr(result, "corners", None) else {}
    outcomes = {"merger": result.counterfactual(firm_ids=merging(_firms(merge)), **ranges)} if merge else {}
    more = {} if elasticities is None else {"elasticities": result.elasticities(elasticities)}
    if json and len(files) > 1:
        print(as_json({name: result_facts(own, {}) for name, own in results.items()}))
    elif json:
        print(as_json(result_facts(result, outcomes) | more))
    elif table:
        print(getattr(compare(results), f"to_{form or 'text'}")())
    else:
        title = f"Elasticities in market {elasticities}: the row's share to the column's price"
        print(
            result_text(result, outcomes),
            *(f"{title}\n{table_text(own)}" for own in more.values()),
            sep="\n\n",
        )
    converged = all(
        own.converged or getattr(own, "given", False) for own in [*results.values(), *outcomes.values()]
    )
    raise typer.Exit(0 if converged else NOT_CONVERGED)


@app.command(cls=_Command)
def devices(device: Device = None, json: Json = False) -> None:
    """Show what JAX found, and whether float64 works."""
    found = machine.describe_devices(machine.choose_compute({"device": device}))
    print(as_json(found) if json else machine.devices_text(found))
    raise typer.Exit(0 if found["float64"] else FAILURE)
