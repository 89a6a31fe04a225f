"""Line lists: their other columns, their outcomes, and the patients that a fit leaves out."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import close, model

import kermack
from kermack import KermackError, KermackWarning, read_data

COUNT = 60


@pytest.fixture
def patients():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "case_id": range(1, COUNT + 1),
            "onset": pd.Timestamp("2021-03-01") + pd.to_timedelta(np.arange(COUNT) // 6, "D"),
            "age": rng.integers(0, 90, COUNT),
            "sex": ["f", "m", "m"] * (COUNT // 3),
        }
    )


DIED = np.arange(COUNT) % 10 == 0
DEATHS = [1, 1, 0, 1, 0, 1, 1, 0, 1, 0]


def arrivals(*series):
    return model(
        "time day; index sex = f, m; compartments X = 0; parameters a = 1; arrival: -> X @ a",
        "estimate a in 0.01..100",
        *(f"observe {x} ~ poisson(mean = new(arrival))" + " for s in sex" * ("[" in x) for x in series),
    )


@pytest.mark.parametrize("identifier", ["case_id", "id", "OBJECTID", None])
@pytest.mark.parametrize("title", ["platelet_count", "num_tests", "n_contacts", "ObjectId", "FID", "score"])
def test_another_column_of_numbers_hides_no_line_list(patients, identifier, title):
    numbers = np.arange(COUNT) + 700 if title.lower().endswith("id") else np.arange(COUNT) * 7 % 4 + 2
    patients = (
        patients.rename(columns={"case_id": identifier}) if identifier else patients.drop(columns="case_id")
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the rows look like patients")
        assert read_data(patients.assign(**{title: numbers}))["cases"].tolist() == [6] * 10


@pytest.mark.parametrize(
    ("title", "yes", "no", "target"),
    [
        ("died", "Yes", "No", None),
        ("deaths", 1, 0, None),
        ("Deceased", True, False, None),
        ("death_yn", "Y", "", None),
        ("death_yn", "Yes", "No", "death_yn"),
        ("d28", 1, 0, "d28"),
        ("died", 2, 1, "died=2"),
        ("outcome", "Dead", "Alive", "outcome=dead"),
    ],
)
def test_deaths_count_only_the_patients_who_died(patients, title, yes, no, target):
    patients[title] = np.where(DIED, yes, no)
    columns = target and {"deaths": target}
    assert read_data(patients, arrivals("deaths"), columns=columns)["deaths"].tolist() == DEATHS
    both = read_data(patients, arrivals("cases[s]", "deaths[s]"), columns=columns, by="sex")
    assert both[["cases[f]", "cases[m]", "deaths[f]", "deaths[m]"]].sum().tolist() == [20, 40, 2, 4]


@pytest.mark.parametrize("add", [False, True])
@pytest.mark.parametrize("identifier", ["case_id", "id"])
@pytest.mark.parametrize(
    ("title", "yes", "no"),
    [("died", 1, 2), ("deaths", 2, 1), ("outcome", "Dead", "Alive"), ("date_of_death", "2021-04-01", "")],
)
def test_an_outcome_that_is_no_plain_yes_is_refused(patients, title, yes, no, identifier, add):
    patients = patients.rename(columns={"case_id": identifier}).assign(**{title: np.where(DIED, yes, no)})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the rows look like patients")
        with pytest.raises(KermackError, match=f"deaths={title}=VALUE"):
            read_data(patients, arrivals("deaths"), time="onset", add=add)


def test_an_unknown_outcome_is_named(patients):
    patients["died"] = np.where(DIED, "yes", "no")
    patients.loc[3, "died"] = "Unknown"
    with pytest.warns(KermackWarning, match="not known for 1 patient.*row 4"):
        assert read_data(patients, arrivals("deaths"))["deaths"].tolist() == DEATHS


@pytest.mark.parametrize("read_first", [False, True])
def test_patients_that_a_fit_leaves_out_are_named_everywhere(patients, read_first):
    patients.loc[0, "onset"], patients.loc[7, "sex"], patients.loc[13, "sex"] = None, None, "x"
    with pytest.warns(KermackWarning):
        fit = kermack.fit(arrivals("cases[s]"), read_data(patients, by="sex") if read_first else patients)
    with pytest.warns(KermackWarning):
        forecast = fit.forecast([11], draws=5, seed=1)
    assert fit.model.parameters["a"] == close(57 / 20, 1e-4)
    rows = [
        "row 1",
        *(["the count for 2021-03-02", "the count for 2021-03-03"] if read_first else ["row 8", "row 14"]),
    ]
    left_out = fit.to_dict()["left_out"]
    assert [(x["row"], x["time"], x["value"]) for x in left_out] == list(
        zip(rows, [None, 2, 3], [1] * 3, strict=True)
    )
    assert all(f"left out: {row}." in forecast.attrs["warnings"] for row in rows)


@pytest.mark.parametrize(
    ("change", "options", "rate"),
    [
        (lambda x: x[:30], {"per": "week"}, 30 / 7),
        (lambda x: x[:30].assign(onset="2021-W09"), {}, 30 / 7),
        (lambda x: x[:30].drop(columns="onset").assign(week=1), {}, 30 / 7),
        (lambda x: x[:30].drop(columns="onset").assign(week=9), {}, 30 / 7),
        (lambda x: x[:30], {}, 6),
        (lambda x: x[:6], {}, 6),
        (lambda x: x[:6], {"start": "2021-02-20"}, 6),
        (lambda x: x, {"per": "month"}, 60 / 31),
    ],
)
def test_a_line_list_of_one_period_is_fitted(patients, change, options, rate):
    assert kermack.fit(arrivals("cases"), change(patients), **options).model.parameters["a"] == close(
        rate, 1e-4
    )
