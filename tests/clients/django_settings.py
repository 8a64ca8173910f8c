"""Settings under which Django's own tests of its cache backends run against ringcache."""

import os

HOST = os.environ["HOST"]
BACKENDS = "django.core.cache.backends"
MEMCACHED = f"{HOST}:{os.environ['MEMCACHED_PORT']}"

SECRET_KEY = "for tests"
USE_TZ = False
DATABASES = {
    "default": {"ENGINE": "django.db.backends.sqlite3"},
    "other": {"ENGINE": "django.db.backends.sqlite3"},
}
CACHES = {
    "default": {"BACKEND": f"{BACKENDS}.locmem.LocMemCache"},
    "redis": {
        "BACKEND": f"{BACKENDS}.redis.RedisCache",
        "LOCATION": f"redis://{HOST}:{os.environ['REDIS_PORT']}",
    },
    "pymemcache": {"BACKEND": f"{BACKENDS}.memcached.PyMemcacheCache", "LOCATION": MEMCACHED},
    "pylibmc": {"BACKEND": f"{BACKENDS}.memcached.PyLibMCCache", "LOCATION": MEMCACHED},
}
