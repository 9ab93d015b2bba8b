"""Which measurements predict death, beyond age and sex? Five made-up hospitals."""

import numpy as np
import pandas as pd

from flwr_support import select

rng, rows, hospitals = np.random.default_rng(0), 400, {}
for name in ("Aarhus", "Bergen", "Cork", "Delft", "Essen"):
    age, sex = rng.normal(65, 10, rows), rng.choice(["F", "M"], rows)
    table = pd.DataFrame(
        {
            "age": age,
            "sex": sex,
            "grey_hair": age + rng.normal(0, 8, rows),  # follows age
            "height": 164 + 13 * (sex == "M") + rng.normal(0, 6, rows),  # follows sex
            "marker": rng.normal(size=rows),  # matters
        }
    )
    risk = np.exp(0.06 * (age - 65) + 0.7 * (sex == "M") + 0.4 * table["marker"])
    death, last_seen = rng.exponential(5 / risk), rng.uniform(0, 10, rows)
    hospitals[name] = table, np.column_stack([np.minimum(death, last_seen), death <= last_seen])

print("Unadjusted:", sorted(select(hospitals, rule="graded", outcome="survival").selected))
print(select(hospitals, rule="graded", outcome="survival", adjust=["age", "sex"]))
