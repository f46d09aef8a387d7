"""The files of the bundled data sets."""
