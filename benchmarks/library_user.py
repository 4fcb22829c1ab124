"""What a user's program does with the library: read a market, clear it and verify it.

It tunes nothing, and it runs with release 0.2.0 too.
"""

import os
import sys
from pathlib import Path

import clearing

if __name__ == "__main__":
    market = clearing.Market.model_validate_json(Path(sys.argv[1]).read_bytes())
    result = clearing.clear(market, processes=len(os.sched_getaffinity(0)))
    assert not clearing.verify(market, result)
    print(result.model_dump_json(include={"cost", "solver", "security"}))
