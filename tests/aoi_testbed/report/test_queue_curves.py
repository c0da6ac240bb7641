"""The figure with a curve for each queue."""

from aoi_testbed import load, run
from tests.support.paths import EXPERIMENTS


def test_the_example_shows_fifo_rise_with_the_load_and_the_freshest_packet_fall(report, tmp_path):
    rates = {"sweep.network.generation.bernoulli": [0.1, 0.3, 0.45]}
    experiment = load(EXPERIMENTS / "queues.yaml", rates | {"slots": 20_000, "runs": 1})
    results = run(experiment, out=tmp_path, workers=1)
    drawn = report(results)
    assert drawn.legend("by-queue") == {"freshest", "fifo", "{fifo: 2}", "none"}
    (_, freshest), (_, fifo) = (drawn.curves("by-queue")[marker] for marker in "os")
    assert fifo == results.summary().filter(**{"network.queue": "fifo"})["ewsaoi"].to_list()
    assert freshest[0] > freshest[1] > freshest[2]
    assert fifo[0] > fifo[1] < fifo[2]
    assert "by-queue" not in report(results, x="network.queue")
