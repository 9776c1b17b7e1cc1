"""What the benchmarks share: Markdown tables, and measuring in a fresh process."""

import json
import os
import resource
import subprocess
import sys


def print_table(title, rows):
    columns = list(dict.fromkeys(key for row in rows for key in row))
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for row in rows:
        cells = (_format(row.get(column, "")) for column in columns)
        print(f"| {' | '.join(cells)} |", flush=True)


def in_fresh_process(script, *args, **env):
    """Run a script, and read the JSON on the last line that it prints."""
    command = [sys.executable, script, *map(str, args)]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, env=os.environ | env
    )
    line = done.stdout.splitlines()[-1]
    print(*args, line, file=sys.stderr)  # so that an interrupted run leaves something
    return json.loads(line)


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def _format(value):
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
