"""Debezium's change events, in files and in Kafka. See docs/debezium.md."""
