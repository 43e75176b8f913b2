"""Time one contender, and print the result as JSON. Importing its module is not timed."""

import importlib
import json
import resource
import sys
import time

module, function = sys.argv[1].split(":")
set_up = getattr(importlib.import_module(f"benchmarks.contenders.{module}"), function)
run = set_up(**json.loads(sys.argv[3]))
seconds, answers = [], []
for seed in range(1 + int(sys.argv[2])):
    began = time.perf_counter()
    answers.append(run(seed))
    seconds.append(time.perf_counter() - began)
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
print(json.dumps({"first": seconds[0], "warm": seconds[1:] or seconds, "answers": answers, "memory": memory}))
