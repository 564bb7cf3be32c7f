"""Judges the controller by the eight laws, on random cases. The exit status is 1 if one is broken."""

import argparse
import json
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # before numpy loads
    os.environ.setdefault(_name, "1")

from tests.laws.judge import LAWS, judge, judge_seed, verdict_on  # noqa: E402
from tests.laws.loop import RefusedError, run  # noqa: E402
from tests.laws.shrink import shrink  # noqa: E402
from tests.laws.themes import draw  # noqa: E402

SEEDS_SHOWN = 8


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.laws", description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="how many seeds")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="the first seed")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--law", type=int, choices=LAWS, help="judge by this law only")
    parser.add_argument("--case", type=Path, metavar="FILE", help="judge this case, in JSON, instead")
    parser.add_argument("--trace", action="store_true", help="print every sample of the case, or of the first seed")
    parser.add_argument("--no-shrink", action="store_true", help="print no small case for each broken law")
    options = parser.parse_args(arguments)
    laws = list(LAWS) if options.law is None else [options.law]
    case = json.loads(options.case.read_text()) if options.case else None
    if options.trace:
        return _trace(case or draw(options.first), laws)
    if case:
        verdicts = {case.get("seed", 0): judge(case, laws)}
    else:
        verdicts = _judge_all(range(options.first, options.first + options.runs), laws, options.jobs)
    _summarise(verdicts, laws)
    for law in laws:
        if seeds := [seed for seed, verdict in verdicts.items() if law in verdict.broken]:
            key, breach = next(item for item in verdicts[seeds[0]].breaches.items() if item[0][0] == law)
            print(f"\nSeed {seeds[0]}: {_sentence(law, breach)}", flush=True)
            if not options.no_shrink:
                _print_small(case or draw(seeds[0]), key)
    return int(any(verdict.breaches or (case and verdict.refused) for verdict in verdicts.values()))


def _judge_all(seeds, laws, jobs):
    if jobs == 1:
        return {seed: judge_seed(seed, laws) for seed in seeds}
    with ProcessPoolExecutor(jobs) as pool:
        return dict(zip(seeds, pool.map(partial(judge_seed, laws=laws), seeds, chunksize=10), strict=True))


def _sentence(law, breach):
    return f"law {law} ({breach.clause}) at sample {breach.at}: {breach.text}"


def _summarise(verdicts, laws):
    print(f"{'Law':<33}{'Premise met':>12}{'Broken':>8}  First seeds")
    for law in laws:
        met = sum(law in verdict.met for verdict in verdicts.values())
        print(f"{law} {LAWS[law][0]:<31}{met:>12}{sum(law in verdict.broken for verdict in verdicts.values()):>8}")
        for key in sorted({key for verdict in verdicts.values() for key in verdict.breaches if key[0] == law}):
            seeds = [str(seed) for seed, verdict in verdicts.items() if key in verdict.breaches]
            print(f"    {key[1]:<41}{len(seeds):>8}  {' '.join(seeds[:SEEDS_SHOWN])}")
    endings = Counter(verdict.ending for verdict in verdicts.values())
    alarmed = sum(verdict.ending == "alarm" and 6 not in verdict.broken for verdict in verdicts.values())
    print(f"Law 6: {alarmed} passed only by alarm, {endings['slow']} were still approaching,", end=" ")
    print(f"and {endings['ramping']} had a level that is not balanced.")
    if refused := [seed for seed, verdict in verdicts.items() if verdict.refused]:
        print(
            f"The controller refused the settings of {len(refused)}. Seed {refused[0]}: {verdicts[refused[0]].refused}"
        )
    seconds = sum(verdict.seconds for verdict in verdicts.values())
    print(f"{len(verdicts)} runs, {seconds / max(len(verdicts), 1):.2f} s of processor time each.")


def _print_small(case, key):
    small = shrink(case, lambda smaller: key in judge(smaller, [key[0]]).breaches)
    print(f"Shrunk: {_sentence(key[0], judge(small, [key[0]]).breaches[key])}\n{json.dumps(small)}", flush=True)


def _trace(case, laws):
    print(json.dumps(case))
    try:
        record = run(case)
    except RefusedError as error:
        print(f"The controller refuses these settings: {error}")
        return 1
    print("   k", *(f"{name:>8} {'target':>8}" for name in (*record.cvs, *record.mvs)), " state  stage         reason")
    for k, sample in enumerate(record.samples):
        for event in sample.events:
            print(f"     > {json.dumps(event)}")
        values, targets = [*record.y[k], *record.u[k]], [*record.cv_target[k], *record.mv_target[k]]
        words = "skipped"
        if tags := sample.tags:
            words = f"{tags['status.state']:<6} {tags['status.stage']:<13} {tags['status.reason']}"
            words += f"  ALARM: {tags['status.alarm']}" if tags["status.alarm"] else ""
        print(f"{k:>4}", *(f"{value:8.3f} {aim:8.3f}" for value, aim in zip(values, targets, strict=True)), "", words)
    verdict = verdict_on(record, laws)
    print(f"Premises met: {sorted(verdict.met)}")
    for (law, _), breach in verdict.breaches.items():
        print(f"Breach of {_sentence(law, breach)}")
    return int(bool(verdict.breaches))


if __name__ == "__main__":
    sys.exit(main())
