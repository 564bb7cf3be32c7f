"""Applies every law to a case."""

import time
from dataclasses import dataclass, field

from steadyhand import Controller
from tests.laws.loop import RefusedError, run
from tests.laws.rules import blind, calm, hurry, level, rest, setting, shed, target, upkeep
from tests.laws.rules.stakes import MET
from tests.laws.themes import draw

LAWS = {
    0: ("The controller keeps running", upkeep),
    1: ("Rest stays rest", rest),
    2: ("Never hurry away from a goal", hurry),
    3: ("Blind is not free", blind),
    4: ("A shed is the last resort", shed),
    5: ("A level is room to be used", level),
    6: ("The target is true", target),
    7: ("Noise is no reason to travel", calm),
    8: ("A setting does what it says", setting),
}


@dataclass
class Verdict:
    met: set = field(default_factory=set)
    """The laws whose premise held."""
    breaches: dict = field(default_factory=dict)
    """The first breach of each clause, by (law, clause)."""
    ending: str | None = None
    refused: str = ""
    seconds: float = 0.0

    @property
    def broken(self):
        return {law for law, _ in self.breaches}


def verdict_on(record, laws=LAWS):
    verdict = Verdict(ending=record.ending)
    for law in laws if len(record) else [0]:
        for finding in LAWS[law][1].judge(record):
            verdict.met.add(law)
            if finding is not MET:
                verdict.breaches.setdefault((law, finding.clause), finding)
    return verdict


def judge(case, laws=LAWS, make=Controller):
    started = time.process_time()
    try:
        verdict = verdict_on(run(case, make), laws)
    except RefusedError as error:
        verdict = Verdict(refused=str(error))
    verdict.seconds = time.process_time() - started
    return verdict


def judge_seed(seed, laws=LAWS):
    try:
        return judge(draw(seed), laws)
    except Exception as error:
        error.add_note(f"The judge itself failed on seed {seed}.")
        raise
