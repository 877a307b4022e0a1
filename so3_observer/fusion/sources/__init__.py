"""One module a source: each turns its samples into `Evidence`, and keeps a `SourceRecord`."""
