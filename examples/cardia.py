"""Did smoking fall over seven years in the CARDIA cohort, once dropout is allowed for?

    python cardia.py cardia_smoking.csv [sensitivity.png]

The data are not shipped with geesim. The file needs the columns id, visit, age, education, sex, race and smoker.
"""

import sys

import pandas as pd

import geesim


def main(path, picture="sensitivity.png"):
    data = pd.read_csv(path)
    data["group"] = data["race"] + " " + data["sex"]
    model = {"formula": "smoker ~ C(visit)", "cluster": "id", "time": "visit", "monotone": True}
    leaving = "previous + group"

    gee = geesim.fit(data, working="exchangeable", **model)
    weighted = geesim.fit(data, method="wgee", dropout=leaving, reference={"group": "black male"}, **model)
    efficient = geesim.fit(data, method="efficient", dropout=leaving, auxiliary="group + age + education", **model)

    print(weighted, weighted.dropout_model().round(3), weighted.weights().round(2), sep="\n\n")
    print("\nThe log odds ratio of smoking at year 7 against year 0")
    fits = {"GEE": gee, "weighted GEE": weighted, "efficient": efficient}
    print(pd.DataFrame({name: fit.table().loc["C(visit)[T.4]"] for name, fit in fits.items()}).T.round(4))

    # What if those who have just taken up smoking are the likelier to leave?
    sweeps = {
        group: geesim.fit(rows, method="efficient", dropout="C(visit) + previous", **model).sensitivity()
        for group, rows in data.groupby("group")
    }
    geesim.plot_sensitivity(sweeps, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
