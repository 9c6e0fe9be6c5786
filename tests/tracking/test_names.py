from pathlib import Path

from stagewise.results.sweep import Job
from stagewise.tracking.names import cut, job_name, safe, short_keys


def test_job_names_differ_early_however_near_their_values():
    key = "strategies.mean_variance.a_field_with_a_very_long_name"
    jobs = [Job(n, Path(), {key: 1 + n * 1e-12}, "finished") for n in range(200)]
    assert len({job_name(job)[:20] for job in jobs}) == 200


def test_keys_are_shortened_only_while_they_stay_distinct():
    keys = ["strategies.a.d", "strategies.b.d", "strategies.b.horizon", "strategies.a.seed", "seed"]
    assert list(short_keys(keys).values()) == ["a.d", "b.d", "horizon", "a.seed", "seed"]


def test_names_that_had_to_change_stay_distinct():
    names = {safe(label, "mean") for label in ("a+b", "a=b", "a_b", "x" * 300, "x" * 301)}
    assert len(names) == 5 and "a_b/mean" in names and max(map(len, names)) <= 250


def test_only_a_text_that_is_too_long_is_cut():
    assert cut("x" * 100, 100, "run.json") == "x" * 100
    text = cut("x" * 101, 100, "run.json")
    assert len(text) == 100 and text.startswith("[cut from 101 characters; see run.json] xx")
