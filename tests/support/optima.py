"""Small networks with unlike penalties, whose optima a separate implementation found."""

import json

from tests.support.paths import DATA

OPTIMA = [json.loads(line) for line in (DATA / "penalties.jsonl").read_text().splitlines()]


def network_of(row):
    return {
        "sources": len(row["priority"]),
        "channels": 1,
        "priority": row["priority"],
        "uplink_reliability": row["uplink_reliability"],
        "penalty": [{"power": power} for power in row["power"]],
        "generation": {"periodic": 1},
    }
