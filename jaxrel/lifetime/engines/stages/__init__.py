"""From the components' tables to the structure's curves, for components that are independent given their
common factors. The hierarchical and the dbn engine each supply the tables.

| stage | from, to |
| --- | --- |
| `cells` | a random quadrature rule over the common factors |
| `source` | the cells, to each life's likelihood and chance of loss by year |
| `posterior` | those, to the cells' weights, and the chances of components and members |
| `histories` | the weights and the chances, to weighted years of loss |
| `curves` | the histories and the structure's response, to its chances by year |
| `estimate` | the replicates of all that, to estimates with intervals |

`solve` calls them in turn. They hold none of the user's code, and are written with `core.arrays`.
"""
