#!/bin/sh
# A study without a server. Run it in an empty folder; in life, only study.toml and the ballots travel.
set -e

# Stand-ins for three hospitals' tables: the diabetes study that ships with scikit-learn.
python - <<'END'
from sklearn.datasets import load_diabetes

table = load_diabetes(as_frame=True, scaled=False).frame
for first, name in enumerate(["north", "south", "west"]):
    table[first::3].to_csv(f"{name}.csv", index=False)
END

# The lead drafts the study and sends it round.
flwr-support study north.csv --target target --rule graded --sites north,south,west --output study.toml

# Each hospital sees what would leave it, and then votes.
flwr-support check study.toml south.csv
for site in north south west; do
    flwr-support vote study.toml "$site.csv" --site "$site" --output "$site.ballot"
done

# The lead counts the ballots.
flwr-support tally study.toml north.ballot south.ballot west.ballot --output result.json --report report.html
