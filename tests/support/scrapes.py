"""Reading what /metrics says."""

from prometheus_client.parser import text_string_to_metric_families


class Scrape:
    def __init__(self, reply):
        assert reply.status_code == 200
        self.text = reply.text
        families = text_string_to_metric_families(reply.text)
        self._samples = [sample for family in families for sample in family.samples]

    def values(self, name, **labels):
        """Of the `rewards_<name>` series that have at least these labels."""
        return [
            sample.value
            for sample in self._samples
            if sample.name == f"rewards_{name}" and labels.items() <= sample.labels.items()
        ]


async def scrape(running):
    return Scrape(await running.client().get("/metrics"))
