"""The version's one source. The build reads it here, and so does everything that cites it.

The installed metadata will not do: after a `git pull`, an editable install's is out of date.
"""

__version__ = "0.4.0"
