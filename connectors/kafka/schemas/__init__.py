"""Messages in the Schema Registry's framing: a zero byte, a schema's id in four bytes, and the payload."""
