"""The guard for what is released: its names, a program written against it, and the results that it saved.

Records are only ever added to. A failure here means that a user's script, model file or saved result would
break, so mend the package: never edit, delete or record again what is in `records/`, nor loosen the program
or the model files behind it. To guard a new release, add new entries and run `python -m released.record`
from `tests/`, at that release. The first records are those of commit da9aea5 (0.1.0).

The guard imports only what the manual shows and nothing from the other tests, so it outlives any change of
layout.
"""
