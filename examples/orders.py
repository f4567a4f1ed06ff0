"""Makes up a table of orders for an A/B test: python orders.py ASSIGNED.csv ORDERS.csv

People who spent more before order more. The treatment makes one person in five place a further order of 20.
"""

import csv
import random
import sys


def main(assigned_path: str, orders_path: str) -> None:
    chance = random.Random(1)
    with open(assigned_path, newline="") as assigned, open(orders_path, "w", newline="") as file:
        orders = csv.writer(file)
        orders.writerow(["user", "revenue"])
        for person in csv.DictReader(assigned):
            usual = int(float(person["spend"]) / 20 + chance.random())
            further = person["arm"] == "treatment" and chance.random() < 0.2
            orders.writerows([person["user"], round(chance.gauss(20, 3), 2)] for _ in range(usual + further))


if __name__ == "__main__":
    main(*sys.argv[1:])
