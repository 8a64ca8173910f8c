"""redis-py, django-redis, limits, requests-cache and pymemcache, with their default settings."""

import os
import ssl
import unittest

import limits
import redis
import requests_cache
from django.conf import settings
from django.core.cache import cache
from pymemcache.client.base import Client

HOST, PORT = os.environ["HOST"], int(os.environ["REDIS_PORT"])
STORE = {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": f"redis://{HOST}:{PORT}/1"}
settings.configure(CACHES={"default": STORE})


class Plain(unittest.TestCase):
    def test_values_and_pipelines(self):
        client = redis.Redis(HOST, PORT)
        client.set("k", b"\x00\xff", ex=100)
        self.assertEqual(client.mget("k", "none"), [b"\x00\xff", None])
        self.assertEqual(client.pipeline().incr("n").expire("n", 9).execute(), [1, True])
        self.assertEqual(list(client.scan_iter("k*")), [b"k"])
        self.assertEqual(client.info()["redis_version"], "7.0.0")

    def test_lock(self):
        client = redis.Redis(HOST, PORT)
        with client.lock("lock", timeout=100) as lock:
            self.assertFalse(client.lock("lock").acquire(blocking=False))
            lock.extend(100)
            self.assertGreater(client.ttl("lock"), 150)
        self.assertFalse(client.exists("lock"))

    def test_the_fixed_window_of_limits(self):
        storage = limits.storage.storage_from_string(f"redis://{HOST}:{PORT}")
        limiter, rate = limits.strategies.FixedWindowRateLimiter(storage), limits.parse("2/hour")
        self.assertEqual([limiter.hit(rate, "Tom") for _ in range(3)], [True, True, False])
        self.assertEqual(limiter.get_window_stats(rate, "Tom").remaining, 0)
        self.assertTrue(limiter.hit(rate, "Jack"))
        limiter.clear(rate, "Tom")
        self.assertTrue(limiter.hit(rate, "Tom"))

    def test_a_transaction_starts_over_after_another_write(self):
        client, seen = redis.Redis(HOST, PORT), []

        def double(pipe):
            seen.append(int(pipe.get("t")))
            if len(seen) == 1:
                client.set("t", 5)
            pipe.multi()
            pipe.set("t", 2 * seen[-1])

        client.set("t", 1)
        client.transaction(double, "t")
        self.assertEqual((seen, client.get("t")), ([1, 5], b"10"))

    def test_django_redis(self):
        cache.set_many({"page:1": {"a": 1}, "page:2": 2, "count": 1}, 100)
        self.assertEqual(cache.incr("count", 4), 5)
        self.assertRaises(ValueError, cache.incr, "none")
        self.assertEqual(cache.delete_pattern("page:*"), 2)
        self.assertEqual(cache.get_many(["page:1", "count"]), {"count": 5})
        with cache.lock("lock"):
            self.assertFalse(cache.lock("lock").acquire(blocking=False))
        cache.clear()
        self.assertEqual(cache.keys("*"), [])

    def test_requests_cache(self):
        backend = requests_cache.RedisCache(connection=redis.Redis(HOST, PORT, db=2))
        session = requests_cache.CachedSession(backend=backend, expire_after=100)
        session.trust_env = False
        url = f"http://{os.environ['HTTP']}/health"
        self.assertEqual([session.get(url).from_cache for _ in range(2)], [False, True])
        # Its table of redirects is a hash.
        backend.redirects["alias"] = backend.create_key(session.get(url).request)
        self.assertEqual(list(backend.redirects), ["alias"])
        self.assertEqual(backend.get_response("alias").text, "ok")
        backend.clear()
        self.assertEqual((len(backend.redirects), session.get(url).from_cache), (0, False))


class OnCall(unittest.TestCase):
    def test_clients_slow_requests_and_counts(self):
        for protocol in (2, 3):
            client = redis.Redis(HOST, PORT, client_name="web", protocol=protocol)
            other = redis.Redis(HOST, PORT, protocol=protocol)
            client.set("k", "v")
            (slow,) = client.slowlog_get(1)
            self.assertTrue(slow["command"].startswith(b"SET k (node "), slow)
            own = client.client_info()
            self.assertEqual((own["name"], own["db"], own["id"]), ("web", 0, client.client_id()))
            self.assertEqual(slow["client_address"].decode(), own["addr"])
            self.assertIn(own["addr"], [listed["addr"] for listed in other.client_list()])
            self.assertRaises(redis.ResponseError, client.incr, "k")
            self.assertEqual(other.info("commandstats")["cmdstat_set"]["calls"], protocol - 1)
            self.assertGreater(other.info("errorstats")["errorstat_ERR"]["count"], 0)
            self.assertEqual(other.client_kill_filter(_id=own["id"]), 1)


class Secured(unittest.TestCase):
    def test_both_ports(self):
        token, certificate = os.environ["TOKEN"], os.environ["CERTIFICATE"]
        tls = {"ssl": True, "ssl_ca_certs": certificate}
        self.assertRaises(redis.AuthenticationError, redis.Redis(HOST, PORT, **tls).ping)
        self.assertTrue(redis.Redis(HOST, PORT, password=token, **tls).set("k", "v" * 100_000))

        context = ssl.create_default_context(cafile=certificate)
        client = Client((HOST, int(os.environ["MEMCACHED_PORT"])), tls_context=context)
        client.set("auth", f"anyone {token}", noreply=False)
        self.assertEqual(client.get("k"), b"v" * 100_000)


unittest.main()
