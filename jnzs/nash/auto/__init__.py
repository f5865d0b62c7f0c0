"""The default solver: a lean first pass, and rescue strategies for the games that it leaves.

| Module | Its job |
|---|---|
| `first_pass` | validate, scale, start, iterate, and make the cheap tests of the certificate |
| `quick_iteration`, `exact_iteration` | Algorithm 1 with Anderson mixing: with rough or with exact Lyapunov solves |
| `strategies` | the further attempts, in their order: where each starts, and how it iterates |
| `rescue` | make one such attempt, and decide what it shows |
| `newton` | the last resort, for equilibria that repel the iteration |
| `draws` | the pseudo-random starts |
| `search`, `progress` | what is kept of a game between attempts, and how a step is measured |
"""
