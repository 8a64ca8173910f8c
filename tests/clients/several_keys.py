"""Programs whose scripts use several keys.

With "store" this caches queries. With "check" it changes their rows, which must invalidate them also
if a node has died in between.
"""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import django
import limits
from django.conf import settings
from django.db import connection
from django.test.utils import CaptureQueriesContext

URL = f"redis://{os.environ['HOST']}:{os.environ['REDIS_PORT']}"
NAMES = [f"user-{number}" for number in range(100)]

settings.configure(
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth", "cacheops"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    CACHEOPS_REDIS=URL,
    CACHEOPS={"auth.user": {"ops": "all", "timeout": 3600}},
)
django.setup()
User = django.apps.apps.get_model("auth.User")


def read_all():
    """Returns the users' first names, and how many queries that has taken."""
    with CaptureQueriesContext(connection) as queries:
        first_names = [User.objects.get(username=name).first_name for name in NAMES]
    return first_names, len(queries)


def store():
    # Just after a group is emptied, it keeps no query.
    deadline = time.monotonic() + 30
    while read_all()[1] > 0:
        assert time.monotonic() < deadline


def rename(names, first_name):
    for user in User.objects.nocache().filter(username__in=names):
        user.first_name = first_name
        user.save()


def main():
    from cacheops import invalidate_model, no_invalidation

    with no_invalidation:
        django.core.management.call_command("migrate", verbosity=0)
        User.objects.bulk_create(User(username=name, first_name="old") for name in NAMES)
    if sys.argv[1] == "store":
        store()
        print("stored")
        return
    rename(NAMES, "new")
    assert read_all()[0] == ["new"] * 100
    store()
    rename(NAMES[:10], "newer")
    assert read_all() == (["newer"] * 10 + ["new"] * 90, 10)
    invalidate_model(User)
    assert read_all()[1] == 100

    limiter = limits.strategies.SlidingWindowCounterRateLimiter(limits.storage.storage_from_string(URL))
    with ThreadPoolExecutor(8) as pool:
        allowed = pool.map(lambda _: limiter.hit(limits.parse("50/hour"), "client"), range(200))
    assert sum(allowed) == 50
    print("passed")


main()
