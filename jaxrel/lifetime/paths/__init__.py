"""Weighted histories of whole structures, for what no engine can do by itself.

| module | its job |
| --- | --- |
| `shifts` | draws posterior states, and shifts them towards early losses |
| `drawing` | follows them through the years, with and without the load that moves |
| `moving` | corrects an engine's answer for that load |
| `states` | gathers the distinct states that they meet |
| `mechanisms` | finds the mechanisms of a large frame that matter, and what the others add |
| `answer` | puts those two corrections around an engine |
"""
