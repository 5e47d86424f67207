"""The kinds of data: one module for each, and the error families that they share."""
