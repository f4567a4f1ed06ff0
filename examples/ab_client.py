"""An application in an A/B test: python ab_client.py URL OUTCOMES.csv

It asks the service for each visitor's arm, and records what the visitor then spends. The visitors are
simulated, and the treatment adds 2 to their spending.
"""

import csv
import json
import random
import sys
from pathlib import Path
from urllib.request import Request, urlopen

EFFECT = 2.0


def arm_for(url: str, user: str, features: dict[str, str]) -> str:
    """Safe to retry: a user who was seen before gets the same arm."""
    body = json.dumps({"id": user, "features": features}).encode()
    with urlopen(Request(f"{url}/v1/assign", body, {"Content-Type": "application/json"}), timeout=60) as reply:
        return json.load(reply)["arm"]


def main(url: str, outcomes_path: str) -> None:
    noise = random.Random(1)
    with Path(__file__).with_name("users.csv").open(newline="") as users, open(outcomes_path, "w", newline="") as file:
        outcomes = csv.writer(file)
        outcomes.writerow(["id", "revenue"])
        for visitor in csv.DictReader(users):
            user = visitor.pop("user")
            is_treated = arm_for(url, user, visitor) == "treatment"
            outcomes.writerow([user, round(float(visitor["spend"]) + EFFECT * is_treated + noise.gauss(0, 4), 2)])


if __name__ == "__main__":
    main(*sys.argv[1:])
