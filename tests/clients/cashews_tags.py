"""Tagged values in cashews. The arguments are the steps to take: store, invalidate or count."""

import asyncio
import os
import sys

from cashews import cache

KEYS = [f"page:{number}" for number in range(1000)]


async def count():
    return sum(value is not None for value in await cache.get_many(*KEYS))


async def main():
    cache.setup(f"redis://{os.environ['HOST']}:{os.environ['REDIS_PORT']}", suppress=False)
    for step in sys.argv[1:]:
        if step == "store":
            for key in KEYS:
                await cache.set(key, "old", expire=3600, tags=["pages"])
            assert await count() == len(KEYS)
        elif step == "invalidate":
            await cache.delete_tags("pages")
        else:
            print(await count())
    await cache.close()


asyncio.run(main())
