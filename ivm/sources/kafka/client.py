"""A consumer of whole topics from given offsets. It joins no group and commits nothing to the brokers."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, OFFSET_END, Consumer, KafkaError, KafkaException, TopicPartition

from ivm.errors import Error, InputError, shown
from ivm.sources.kafka import settings

Partition = tuple[str, int]

#: Seconds to wait for the brokers.
TIMEOUT = 10.0

_log = logging.getLogger("ivm.kafka")
_log.addHandler(logging.NullHandler())


class Client:
    def __init__(self, options: Mapping[str, Any], topics: Sequence[str]) -> None:
        config, self._secrets = settings.resolved(options)
        self._topics = topics
        self._assigned: set[Partition] = set()
        #: Why connections have failed. The errors of calls say only that they have.
        self._causes = causes = list[str]()

        def note(error: KafkaError) -> None:
            if error.code() != KafkaError._ALL_BROKERS_DOWN:
                causes[:] = [error.str()]

        with self._explaining():
            self._consumer = Consumer(config | {"error_cb": note, "logger": _log})

    def ends(self) -> dict[Partition, int]:
        """Each partition there is now, with the offset after its last committed message."""
        partitions = []
        with self._explaining():
            for topic in self._topics:
                found = self._consumer.list_topics(topic, TIMEOUT).topics[topic]
                if found.error is not None and found.error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                    raise InputError(f"Kafka has no topic {shown(topic)}; create it, or correct the name")
                if found.error is not None:
                    raise KafkaException(found.error)
                partitions += [TopicPartition(topic, number, OFFSET_END) for number in found.partitions]
            ends = self._consumer.offsets_for_times(partitions, TIMEOUT)
            for end in ends:
                if end.error is not None:
                    raise KafkaException(end.error)
        self._causes.clear()
        return {(end.topic, end.partition): end.offset for end in ends}

    def follow(self, partitions: Sequence[Partition], offsets: Mapping[Partition, int]) -> None:
        """Those that are new to the consumer start at their offset, or else at their beginning."""
        if new := [each for each in partitions if each not in self._assigned]:
            with self._explaining():
                starts = [TopicPartition(*each, offsets.get(each, OFFSET_BEGINNING)) for each in new]
                self._consumer.incremental_assign(starts)
            self._assigned.update(new)

    def receive(self, most: int, seconds: float) -> tuple[list[Any], dict[Partition, int]]:
        """The messages that have come, or the first to come in that time; and the offsets after them.

        A partition's end lies beyond its last message if a transaction's marker or aborted messages follow.
        """
        with self._explaining():
            received: list[Any] = self._consumer.consume(most, 0)
            if not received and (first := self._consumer.poll(seconds)) is not None:
                received = [first]
            last = {(message.topic(), message.partition()): message for message in received}
            if events := [message for message in received if message.error() is not None]:
                for event in events:
                    self._check(event)
                received = [message for message in received if message.error() is None]
        return received, {each: one.offset() + (one.error() is None) for each, one in last.items()}

    def close(self) -> None:
        self._consumer.close()

    @staticmethod
    def _check(event: Any) -> None:
        if event.error().code() == KafkaError._AUTO_OFFSET_RESET:
            raise lost((event.topic(), event.partition()))
        if event.error().code() != KafkaError._PARTITION_EOF:
            raise KafkaException(event.error())

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            if hasattr(self, "_consumer"):
                self._consumer.poll(0)  # hands over the causes; the feed is closed after any error
            message = ": ".join([error.args[0].str(), *self._causes])
            for secret in filter(None, self._secrets):
                message = message.replace(secret, "***")
            raise Error(f"Kafka says: {message}") from None


def lost(partition: Partition) -> Error:
    return Error(
        f"{named(partition)} no longer has the next message, as when its retention has passed "
        "or the topic was made anew; to go on without what is lost, drop and create the source"
    )


def named(partition: Partition) -> str:
    return f"topic {shown(partition[0])}, partition {partition[1]}"
