"""Every step from the data that an earlier release stored to today's.

| Stored | Upgraded by |
|---|---|
| Checkpoints, `network.json` and a `state_dict` | checkpoints.py, whenever one is read |
| The config of a run | configs.py, likewise |
| The folder of a run | run_folders.py, when a new run takes it |
| Pickled networks, results, operators and regressors | `load_pickle`, which you call |

tests/migrations/ holds these steps to a small stored file of each format.
"""

from unfolded_vamp.migrations.pickles import load_pickle

__all__ = ["load_pickle"]
