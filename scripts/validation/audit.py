"""How often the verdict trusts a wrong answer or flags a right one, and whether its remedies help.

An answer is wrong if a true parameter lies outside its central 99% interval, or, where the verdict quotes a wider
interval for a larger bias, outside that. Outcomes are kept by kind and seed, so a later call makes only the missing.
"""

import argparse
import json
import warnings
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from zlib import crc32

import numpy as np
from audit_kinds import KINDS

import torchkoh as koh

MOST_ROUNDS = 3
ALTERNATIVES = {"discrepancy", "drift", "drift_in_time"}


def is_wrong(case, result):
    quoted = {name: ends for own in result.verdict().findings for name, ends in own.facts.get("intervals", {}).items()}
    for name, truth in case.truth.items():
        name = name if name in result.names else f"{name}.mean"
        low, high = quoted.get(name) or np.quantile(result.samples[name], [0.005, 0.995])
        if not low <= truth <= high:
            return True
    return False


def with_noise(case, **settings):
    noise = case.options.get("noise")
    return case.but(noise=replace(noise if isinstance(noise, koh.Noise) else koh.Noise(noise), **settings))


def written(code):
    """A line of the verdict, run as a user would paste it."""
    return eval(code, {name: getattr(koh, name) for name in koh.__all__})


FOLLOW = {
    "discrepancy": lambda case, facts: case.but(discrepancy=True),
    "drift": lambda case, facts: with_noise(case, autocorrelated=facts["along"]),
    "drift_in_time": lambda case, facts: with_noise(
        case.with_columns(time=np.arange(len(case.table["y"]))), autocorrelated="time"
    ),
    "student": lambda case, facts: with_noise(case, distribution="student"),
    "infer_noise": lambda case, facts: with_noise(case, sd=None),
    "log": lambda case, facts: case.but(transform={facts["output"]: "log"}),
    "no_log": lambda case, facts: case.but(transform=None),
    "group": lambda case, facts: case.but(group=facts["group"]),
    "vary": lambda case, facts: replace(case, parameters=case.parameters | written(f"{{{facts['python']}}}")),
    "constraint": lambda case, facts: replace(
        case, model=case.model | {"constraint": written(f"lambda {facts['arguments']}: {facts['python']}")}
    ),
}
"""The remedies that need no knowledge beyond the verdict's own words."""


def choices(case, result):
    """The ways to follow the gravest finding that has one: its code, its remedies and the case that results."""
    for finding in result.verdict().findings:
        remedies, found = finding.facts.get("remedies", []), []
        for steps in [[own] for own in remedies] if set(remedies) <= ALTERNATIVES else [remedies]:
            if all(step in FOLLOW or step in case.knowledge for step in steps):
                mended = case
                for step in steps:
                    known = case.knowledge.get(step)
                    mended = replace(mended, **known) if known else FOLLOW[step](mended, finding.facts)
                found.append((finding.code, " + ".join(steps), mended))
        if found or finding.level == "problem":
            return found
    return []


def follow(case, result, seed):
    """Take each remedy that is offered, and then the first that each later problem offers."""
    outcomes = []
    for code, remedy, first in choices(case, result):
        mended, outcome = first, {"remedy": remedy, "ran": False, "helped": False}
        try:
            for _ in range(MOST_ROUNDS):
                again = mended.run(seed)
                if again.verdict().trustworthy or not (further := choices(mended, again)):
                    break
                mended = further[0][2]
        except koh.InputError as error:
            outcome["left"] = [str(error)]
        else:
            left = [own.code for own in again.verdict().findings if own.level == "problem"]
            left += [code] * any(own.code == code != "confounded" for own in again.verdict().findings)
            left += ["wrong"] * is_wrong(mended, again)
            outcome |= {"ran": again.converged, "helped": not left, "left": left}
        outcomes.append(outcome)
    return outcomes


def audited(name, seed, with_remedies):
    case = KINDS[name][1](np.random.default_rng([seed, crc32(name.encode())]))
    result = case.run(seed)
    verdict = result.verdict()
    outcome = {"wrong": is_wrong(case, result), "level": verdict.level}
    outcome["codes"] = [own.code for own in verdict.findings if own.level == verdict.level]
    return outcome | {"remedies": follow(case, result, seed) if with_remedies else None}


def outcomes_of(name, arguments):
    path = arguments.results / f"{name}.json"
    kept = json.loads(path.read_text()) if path.exists() and not arguments.fresh else {}
    seeds = range(arguments.first, arguments.first + arguments.sets)
    for seed in seeds:
        followed = KINDS[name][0] == "mistake" and seed - arguments.first < arguments.follow
        if str(seed) not in kept or (followed and kept[str(seed)]["remedies"] is None):
            kept[str(seed)] = audited(name, seed, followed)
            path.write_text(json.dumps(kept))
    return [kept[str(seed)] for seed in seeds]


def counts(outcomes):
    wrong = [own["level"] for own in outcomes if own["wrong"]]
    flagged = sum(own["level"] == "problem" for own in outcomes)
    return [len(outcomes), len(wrong), flagged, len(wrong) - wrong.count("problem"), wrong.count("good")]


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS), metavar="KIND")
    parser.add_argument("--sets", type=int, default=20, help="data sets of each kind")
    parser.add_argument("--first", type=int, default=1000, help="the first seed; those below 1000 served to develop")
    parser.add_argument("--follow", type=int, default=3, help="data sets of each mistake whose remedies are followed")
    parser.add_argument("--results", type=Path, default=Path("output/audit"))
    parser.add_argument("--fresh", action="store_true", help="forget what is kept for these kinds")
    arguments, remedies = parser.parse_args(), defaultdict(list)
    arguments.results.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", koh.CalibrationWarning)
    for section in dict.fromkeys(KINDS[name][0] for name in arguments.kinds):
        row(section, "data sets", "wrong", "flagged", "wrong and trusted", "of those, with no caution", "usual finding")
        row(*["---"] * 7)
        together = []
        for name in (name for name in arguments.kinds if KINDS[name][0] == section):
            together += (outcomes := outcomes_of(name, arguments))
            usual = Counter(code for own in outcomes for code in own["codes"][:1]).most_common(1)
            row(name.replace("_", " "), *counts(outcomes), *([f"`{code}` ({count})" for code, count in usual] or [""]))
            for followed in (own for outcome in outcomes for own in outcome["remedies"] or ()):
                remedies[followed["remedy"]].append(followed | {"kind": name.replace("_", " ")})
        row("**all**", *counts(together), "")
        print()
    row("remedy", "followed", "converged", "helped", "where it did not")
    row(*["---"] * 5)
    for remedy, tries in remedies.items():
        failures = Counter(f"{own['kind']}: {own['left'][0]}" for own in tries if not own["helped"])
        figures = (sum(own[key] for own in tries) for key in ("ran", "helped"))
        row(f"`{remedy}`", len(tries), *figures, "; ".join(f"{text} ({count})" for text, count in failures.items()))


if __name__ == "__main__":
    main()
