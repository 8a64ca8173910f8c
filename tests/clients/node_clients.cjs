// node-redis, ioredis, rate-limiter-flexible, node-redlock and memjs, with their default settings.
const assert = require("node:assert/strict");
const { createClient } = require("redis");
const Redis = require("ioredis");
const memjs = require("memjs");
const { RateLimiterRedis } = require("rate-limiter-flexible");
const Redlock = require("redlock");

const { HOST, REDIS_PORT, MEMCACHED_PORT } = process.env;
const url = `redis://${HOST}:${REDIS_PORT}`;

async function nodeRedis() {
  const client = await createClient({ url }).connect();
  await client.set("a", "1", { expiration: { type: "EX", value: 100 } });
  assert.deepEqual(await Promise.all([client.incr("a"), client.get("a"), client.get("none")]), [2, "2", null]);
  assert.deepEqual(await client.multi().set("b", "x").append("b", "y").exec(), ["OK", 2]);
  const keys = [];
  for await (const page of client.scanIterator()) keys.push(...page);
  assert.deepEqual(keys.sort(), ["a", "b"]);
  await client.close();
}

async function ioredis() {
  const client = new Redis(`${url}/2`);
  client.defineCommand("swap", { numberOfKeys: 1, lua: "return redis.call('getset', KEYS[1], ARGV[1])" });
  assert.deepEqual(await client.pipeline().set("a", "1").swap("a", "2").get("a").exec(), [[null, "OK"], [null, "1"], [null, "2"]]);
  assert.deepEqual((await client.scanStream().toArray()).flat(), ["a"]);
  await client.quit();
}

async function rateLimiter() {
  const client = new Redis(url);
  const limiter = new RateLimiterRedis({ storeClient: client, points: 10, duration: 100 });
  const tries = await Promise.allSettled(Array.from({ length: 25 }, () => limiter.consume("Tom")));
  assert.equal(tries.filter(({ status }) => status === "fulfilled").length, 10);
  const { consumedPoints, msBeforeNext } = await limiter.get("Tom");
  assert.deepEqual([consumedPoints, msBeforeNext > 0], [25, true]);
  await limiter.delete("Tom");
  assert.equal((await limiter.consume("Tom")).remainingPoints, 9);
  await client.quit();
}

async function redlock() {
  const client = new Redis(url);
  const locks = new Redlock([client], { retryCount: 0 });
  const lock = await locks.lock("lock", 100_000);
  await assert.rejects(locks.lock("lock", 100_000), Redlock.LockError);
  await lock.extend(200_000);
  assert.ok((await client.pttl("lock")) > 100_000);
  await lock.unlock();
  assert.equal(await client.exists("lock"), 0);
  await client.quit();
}

async function memcached() {
  const client = memjs.Client.create(`${HOST}:${MEMCACHED_PORT}`, { timeout: 30 });
  assert.deepEqual([await client.set("m", "a", { expires: 100 }), await client.add("m", "x")], [true, false]);
  assert.deepEqual([await client.append("m", "b"), await client.touch("m", 200)], [true, true]);
  assert.equal(String((await client.get("m")).value), "ab");
  await client.increment("count", 1, { initial: 5 });
  assert.equal((await client.increment("count", 2)).value, 7);
  assert.deepEqual([await client.delete("m"), await client.delete("m")], [true, false]);
  client.close();
}

nodeRedis().then(ioredis).then(rateLimiter).then(redlock).then(memcached).then(() => console.log("all passed"));
