"""A sample of the audit; `run.py` runs all of it, and replays a case with --only."""

from auditing import report
from auditing.cases import case_of
from auditing.workers import record_of

SAMPLE = 300
LARGEST = 260


def test_a_sample_of_the_hard_cases():
    records = [record_of(k) for k in range(SAMPLE) if case_of(k).size <= LARGEST]
    met = report.faults(records), report.refusals(records)
    assert all(met), "The captured output lists the cases."
    assert not [record["number"] for record in records if record["outcome"] == "no-truth"]
