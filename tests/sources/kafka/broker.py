"""librdkafka's mock cluster, which listens on a free port of 127.0.0.1. Its topics have four partitions."""

import json
import logging

from confluent_kafka import Producer

QUIET = logging.getLogger("tests.kafka")
QUIET.addHandler(logging.NullHandler())


class Broker:
    def __init__(self):
        self.producer = Producer({"test.mock.num.brokers": 1, "linger.ms": 1, "logger": QUIET})
        [broker] = self.producer.list_topics(timeout=30).brokers.values()
        assert broker.host == "127.0.0.1"
        self.address = f"{broker.host}:{broker.port}"

    def create(self, topic):
        while not self.producer.list_topics(topic, 30).topics[topic].partitions:
            pass

    def send(self, topic, *values, partition=0, key=None):
        for value in values:
            text = value if value is None or isinstance(value, bytes) else json.dumps(value)
            self.producer.produce(topic, text, key, partition)
        assert not self.producer.flush(30)

    def source(self, topic, more="table = 't'", name="k"):
        for each in topic.split(", "):
            self.create(each)
        return f"""CREATE SOURCE {name} WITH (
            type = 'kafka', brokers = '{self.address}', topic = '{topic}',
            kafka.fetch.wait.max.ms = 10, {more})"""
