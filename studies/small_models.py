"""Fits small random models whose exact answers are known, and counts the fits that are confidently wrong.

With no options it runs the final seeds and rewrites the table in docs/measurements.md. Lower seeds are for development.
"""

import argparse
import json
import time
import traceback
import warnings
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor, as_completed
from dataclasses import asdict
from pathlib import Path
from queue import SimpleQueue

import pandas as pd
from loky import ProcessPoolExecutor
from small_cases import ESS, FOLDER, VERSION, case, family_of
from small_families import FAMILIES
from tables import markdown, publish

import sealpop
from sealpop.errors import InputError

FINAL_SEED, MODELS = 70_000, 12 * len(FAMILIES)
ENGINES = {"exact": {}, "limit": {"discount": 1}, "nuts": {}}
# A fit's outcome, and its column in the table.
OUTCOMES = {
    "right": "Passed, and right",
    "WRONG": "Confidently wrong",
    "flagged": "Failed its checks",
    "refused": "Refused",
    "CRASHED": "Crashed",
}
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def attempt(seed: int, engine: str, ess: int) -> dict:
    """One fit's outcome, with its errors or the reason that it has none."""
    one, started = case(seed), time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            options = ENGINES[engine] | {"ess": ess, "seed": seed, "workers": 1, "progress": False}
            fit = sealpop.fit(one.model(), engine=engine, **options)
    except InputError as error:
        result = {"outcome": "refused", "why": str(error)}
    except Exception as error:
        result = {"outcome": "CRASHED", "why": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}
    else:
        judged = one.judge(fit, ess)
        outcome = "flagged" if not judged.passed else "WRONG" if judged.wrong else "right"
        result = {"outcome": outcome, "why": " ".join(fit.problems)} | asdict(judged)
    return result | {"seconds": time.process_time() - started, "redrawn": one.redrawn}


def attempts(fits: list[dict], processes: int, patience: float):
    """Yields each fit's record. Every process has a pool to itself, so one that dies or hangs costs only its fit."""
    pools = SimpleQueue()
    for _ in range(processes):
        pools.put(ProcessPoolExecutor(1, env=ONE_THREAD))

    def run(fit: dict) -> dict:
        pool = pools.get()
        try:
            return fit | pool.submit(attempt, fit["seed"], fit["engine"], fit["ess"]).result(patience)
        except (BrokenExecutor, TimeoutError) as error:
            pool.shutdown(kill_workers=True)
            pool = ProcessPoolExecutor(1, env=ONE_THREAD)
            why = "Its process died." if isinstance(error, BrokenExecutor) else f"No answer in {patience:g} s."
            return fit | {"outcome": "CRASHED", "why": why, "seconds": float("nan")}
        finally:
            pools.put(pool)

    threads = ThreadPoolExecutor(processes)
    try:
        for done in as_completed([threads.submit(run, fit) for fit in fits]):
            yield done.result()
    finally:
        threads.shutdown(cancel_futures=True)
        for _ in range(processes):
            pools.get().shutdown()


def line(record: dict) -> str:
    text = "{seed:>5} {family:<11} {engine:<5} {outcome:<7} {seconds:5.1f} s".format(**record)
    if "sds" in record:
        text += "  {sds:.2f} SD ({sds_at}), {errors:.1f} errors ({errors_at})".format(**record)
    return f"{text}  {' '.join(record['why'].split())[:160]}".rstrip()


def table(records: list[dict]) -> str:
    fits, rows = pd.DataFrame(records).reindex(columns=["engine", "outcome", "seconds"]), []
    for engine in ENGINES:
        if len(some := fits[fits.engine == engine]):
            tally = {column: (some.outcome == outcome).sum() for outcome, column in OUTCOMES.items()}
            cost = {"Median processor seconds": f"{some.seconds.median():.1f}"}
            rows.append({"Engine": f"`{engine}`", "Fits": len(some)} | tally | cost)
    models = {record["seed"]: record.get("redrawn", 0) for record in records}
    redrawn = f"Models drawn again because their answers could not be certified: {sum(models.values())}."
    return f"{markdown(rows)}\n\nSeeds {min(models):,} to {max(models):,}. {redrawn}"


def arguments() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=FINAL_SEED)
    parser.add_argument("--models", type=int, default=MODELS, help="how many seeds, before --families picks among them")
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=list(ENGINES))
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--every", type=int, default=3, help="limit and nuts fit the seeds that this divides")
    parser.add_argument("--ess", type=int, default=ESS)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--patience", type=float, default=900, help="seconds until a fit counts as crashed")
    parser.add_argument("--results", type=Path, default=FOLDER / "fits.jsonl", help="fits already here are skipped")
    parser.add_argument("--again", nargs="*", choices=OUTCOMES, help="repeat saved fits: all, or with these outcomes")
    return parser


def main() -> None:
    parser = arguments()
    options = parser.parse_args()
    wanted = [
        {"seed": seed, "family": family_of(seed), "engine": engine, "ess": options.ess, "version": VERSION}
        for seed in range(options.first_seed, options.first_seed + options.models)
        for engine in options.engines
        if family_of(seed) in options.families and (engine == "exact" or seed % options.every == 0)
    ]
    if not wanted:
        parser.error("These options leave nothing to fit.")

    def key(fit: dict) -> tuple:
        return tuple(fit[name] for name in wanted[0])

    options.results.parent.mkdir(parents=True, exist_ok=True)
    options.results.touch()
    records = {key(record): record for record in map(json.loads, options.results.read_text().splitlines())}
    again = () if options.again is None else options.again or OUTCOMES
    to_fit = [fit for fit in wanted if key(fit) not in records or records[key(fit)]["outcome"] in again]
    for fit in wanted:
        if fit not in to_fit:
            print(line(records[key(fit)]), "(saved)")
    for record in attempts(to_fit, options.processes, options.patience):
        records[key(record)] = record
        with options.results.open("a") as results:
            results.write(json.dumps(record) + "\n")
        print(line(record), flush=True)
    text = table([records[key(fit)] for fit in wanted])
    design = ("first_seed", "models", "engines", "families", "every", "ess")
    if all(getattr(options, name) == parser.get_default(name) for name in design):
        publish("small-models", text)
    else:
        print(f"\n{text}")


if __name__ == "__main__":
    main()
