"""Sources and sinks, found by URL scheme through the `streambal.connectors` entry points."""
