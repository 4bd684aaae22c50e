# The quotes that wait for their outcome. docs/live.md has the details.
_target_: torchpricing.agent.Ledger
capacity: 250000            # quotes that may wait at once
log_size: 100000            # recent quotes that the decision log keeps
expire_after_quotes: null   # an open quote counts as no sale after this many more quotes
expire_after_seconds: null  # or after this time
