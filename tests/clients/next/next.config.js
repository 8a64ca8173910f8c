// A Next.js site whose cache is in Redis. `.ci/clients` builds it.
module.exports = { cacheHandler: require.resolve("./handler.cjs"), cacheMaxMemorySize: 0 };
