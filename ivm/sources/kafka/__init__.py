"""Topics of Kafka as a feed. See docs/sources.md."""
