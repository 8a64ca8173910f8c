// The Redis handler of @neshca/cache-handler, with its defaults. It prints when each write has ended.
const { CacheHandler } = require("@neshca/cache-handler");
const createHandler = require("@neshca/cache-handler/redis-strings").default;
const { createClient } = require("redis");

function announcing(name, write) {
  return (...given) => write(...given).finally(() => console.log(`${name} has ended`));
}

CacheHandler.onCreation(async () => {
  // There is none while the site is built.
  if (!process.env.REDIS_URL) return { handlers: [] };
  const handler = createHandler({ client: await createClient({ url: process.env.REDIS_URL }).connect() });
  const set = announcing("set", handler.set);
  return { handlers: [{ ...handler, set, revalidateTag: announcing("revalidateTag", handler.revalidateTag) }] };
});

module.exports = CacheHandler;
