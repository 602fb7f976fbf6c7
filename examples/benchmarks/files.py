"""Times casadi_scp beside Clarabel, CVXOPT and SDPA on a folder of SDPA and CBF files, and prints Markdown tables.

The peer "unsplit" is casadi_scp with chordal=False. Times are processor times.

An expected.csv in the folder, with the columns file, status and objective, is used to check the answers. If it has a
column named set, each set gets means of its own.
"""

from __future__ import annotations

import argparse
import csv
import importlib.util
import sys
from functools import partial
from pathlib import Path

from file_solvers import SOLVERS
from harness import Result, figure, mean_ratio, measure, milliseconds, print_header, print_row, seconds

OURS, *PEERS = SOLVERS
FORMATS = {".dat-s": "SDPA", ".dat": "SDPA", ".cbf": "CBF"}
ACCURACY = 5e-5  # published optima of CBLIB are no better

# A solver's result on one file, and whether it counts as an answer.
Scores = dict[str, tuple[Result, bool]]


def format_of(path: Path) -> str | None:
    return FORMATS.get(Path(path.name.lower().removesuffix(".gz")).suffix)


def judge(result: Result, expected: dict[str, str] | None) -> tuple[str, bool]:
    """The outcome to print, and whether it counts as an answer."""
    claim = "solved" if result.status == "almost_solved" else result.status
    if claim not in ("solved", "infeasible", "unbounded"):
        return result.status, False
    if expected and claim != expected["status"]:
        return f"wrong: {result.status}", False
    if expected and claim == "solved" and expected.get("objective"):
        optimum = float(expected["objective"])
        if not abs(result.objective - optimum) <= ACCURACY * max(1.0, abs(optimum)):
            return f"wrong: {result.objective:.7g}", False
    return result.status, True


def benchmark(path: Path, solvers: list[str], expected: dict[str, str] | None, limit: float) -> Scores:
    scores = {}
    for solver in solvers:
        result = measure(f"{solver} on {path.name}", partial(SOLVERS[solver][1], path), limit)
        outcome, answered = judge(result, expected)
        scores[solver] = result, answered
        times = milliseconds(result.setup), milliseconds(result.solve)
        memory = figure(result.memory, ".0f") if solver == OURS else ""
        print_row(path.name if solver == OURS else "", solver, outcome, figure(result.iterations, "d"), *times, memory)
    return scores


def summarize(group: str, files: list[Scores], peer: str, limit: float) -> None:
    pairs = [(scores[OURS], scores[peer]) for scores in files if scores[peer][0].status != "unsupported"]
    if not pairs:
        return
    shared = [(ours, theirs) for (ours, we_did), (theirs, they_did) in pairs if we_did and they_did]
    charged = [[result.solve if answered else limit for result, answered in pair] for pair in pairs]
    print_row(
        group,
        peer,
        len(pairs),
        " / ".join(str(sum(pair[side][1] for pair in pairs)) for side in (0, 1)) + f" / {len(shared)}",
        mean_ratio((ours.solve, theirs.solve) for ours, theirs in shared),
        mean_ratio((ours.setup + ours.solve, theirs.setup + theirs.solve) for ours, theirs in shared),
        mean_ratio((ours, theirs) for ours, theirs in charged),
    )


def print_summary(groups: dict[str, list[Scores]], peers: list[str], limit: float) -> None:
    print()
    print_header("Group", "Peer", "Files", "Answered: ours / peer / both", "Solve", "With set-up", "With failures")
    for group, files in sorted(groups.items()):
        for peer in peers:
            summarize(group, files, peer, limit)
    print(
        "\nRatios are geometric means of our time over the peer's, so below 1 we are faster. Solve and With set-up\n"
        "cover the files that both answered. With failures is the solve time on all files, where a failure, a wrong\n"
        f"answer or a time-out counts as the limit of {limit:g} s. A peer skips files whose cones it lacks.\n"
        "Each solver runs on one thread at its default tolerances, and almost_solved counts as an answer."
    )


def read_expected(folder: Path) -> dict[str, dict[str, str]]:
    if not (folder / "expected.csv").exists():
        return {}
    return {row["file"]: row for row in csv.DictReader((folder / "expected.csv").read_text("utf-8-sig").splitlines())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--limit", type=seconds, default=60.0, help="seconds for one set-up and solve (default: 60)")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="file names, with or without their extensions")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS, help="default: all that are installed")
    given = parser.parse_args()

    paths = [path for path in sorted(given.folder.glob("*")) if format_of(path)]
    if given.only:
        names = {path: {path.name, path.name.split(".")[0]} for path in paths}
        if unknown := set(given.only).difference(*names.values()):
            parser.error(f"{given.folder} has no file {min(unknown)}")
        paths = [path for path in paths if names[path] & set(given.only)]
    if not paths:
        parser.error(f"{given.folder} is not a folder with .dat-s, .dat or .cbf files")
    peers = [peer for peer in given.peers if importlib.util.find_spec(SOLVERS[peer][0])]
    for peer in sorted(set(given.peers) - set(peers)):
        print(f"{peer} is not installed, and is left out.", file=sys.stderr)

    expected = read_expected(given.folder)
    groups: dict[str, list[Scores]] = {}
    print_header("File", "Solver", "Outcome", "Iterations", "Set-up (ms)", "Solve (ms)", "Peak memory (MiB)")
    for path in paths:
        row = expected.get(path.name)
        group = f"{format_of(path)} files" + (f" ({row['set']})" if row and row.get("set") else "")
        groups.setdefault(group, []).append(benchmark(path, [OURS, *peers], row, given.limit))
    if peers:
        print_summary(groups, peers, given.limit)


if __name__ == "__main__":
    main()
