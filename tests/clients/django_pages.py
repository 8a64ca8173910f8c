"""Two ways in which Django sites invalidate their cache. Each command prints its result."""

import os
import random
import sys
import threading
import time

from django.conf import settings
from django.core.cache import cache

LOCATION = f"redis://{os.environ['HOST']}:{os.environ['REDIS_PORT']}"
BACKEND = "django.core.cache.backends.redis.RedisCache"
settings.configure(CACHES={"default": {"BACKEND": BACKEND, "LOCATION": LOCATION}})


def view(row):
    """Views 300 pages whose keys have a generation in them. Counts those that lack `row`."""
    old = 0
    for page in range(300):
        generation = cache.get_or_set("generation", 1, None)
        old += cache.get_or_set(f"page-{page}-{generation}", row, 3600) != row
    print(old)


def invalidate():
    try:
        cache.incr("generation")
    except ValueError:
        cache.add("generation", 1, None)


def race(seconds):
    """Readers fill the cache with loads of 100 ms, while a writer makes 5 edits a second."""
    rows = range(200)
    popularity = [1 / (row + 1) for row in rows]
    # For each row, when the delete after each of its edits was acknowledged.
    deleted_at = [[] for _ in rows]
    versions, loads, reads, ages = [0 for _ in rows], [], [], []
    end = time.monotonic() + float(seconds)

    def load(row):
        version = versions[row]
        loads.append(row)
        time.sleep(0.1)
        return version

    def read(chance):
        while (start := time.monotonic()) < end:
            [row] = chance.choices(rows, popularity)
            version = cache.get_or_set(row, lambda row=row: load(row), 3600)
            reads.append(row)
            if version < len(deleted_at[row]) and deleted_at[row][version] < start:
                ages.append(start - deleted_at[row][version])
            time.sleep(0.01)

    def edit(row):
        versions[row] += 1
        cache.delete(row)
        deleted_at[row].append(time.monotonic())

    # One race for certain, so that even a short run has an old row: this one is edited during its load.
    cache.get_or_set(3, lambda: (load(3), edit(3))[0], 3600)
    readers = [threading.Thread(target=read, args=[random.Random(seed)]) for seed in range(8)]
    for reader in readers:
        reader.start()
    chance = random.Random(99)
    while time.monotonic() < end:
        [row] = chance.choices(rows, popularity)
        edit(row)
        time.sleep(chance.expovariate(5))
    for reader in readers:
        reader.join()
    print(len(reads), len(ages), round(max(ages, default=0), 2), len(loads))


{"view": view, "invalidate": invalidate, "race": race}[sys.argv[1]](*sys.argv[2:])
