# frozen_string_literal: true

# Dalli, and the two cache stores of Rails, with their default settings.

require 'active_support'
require 'dalli'

def expect(wanted, got)
  raise "wanted #{wanted.inspect}, got #{got.inspect}" unless wanted == got
end

host, token = ENV.values_at('HOST', 'TOKEN')
memcached = "#{host}:#{ENV.fetch('MEMCACHED_PORT')}"
password = token.empty? ? {} : { password: token }
login = token.empty? ? {} : { username: 'anyone', password: token }

dalli = Dalli::Client.new(memcached, login)
dalli.set('a', { list: [1] }, 100)
dalli.set('compressed', 'x' * 100_000)
expect({ 'a' => { list: [1] }, 'compressed' => 'x' * 100_000 }, dalli.get_multi('a', 'compressed', 'none'))
dalli.cas('a') { |old| old.merge(more: 2) }
expect([{ list: [1], more: 2 }, false], [dalli.gat('a', 200), dalli.add('a', 1)])
expect([nil, 5, 7], [dalli.incr('n'), dalli.incr('n', 1, 0, 5), dalli.incr('n', 2)])
expect('3', dalli.stats.values.first['curr_items'])

[
  ActiveSupport::Cache.lookup_store(:mem_cache_store, memcached, login),
  ActiveSupport::Cache.lookup_store(:redis_cache_store, url: "redis://#{host}:#{ENV.fetch('REDIS_PORT')}/1", **password)
].each do |store|
  expect([[1], [1]], [store.fetch('r', expires_in: 100) { [1] }, store.fetch('r') { [2] }])
  store.write('count', 1, raw: true)
  expect([3, { 'r' => [1] }], [store.increment('count', 2), store.read_multi('r', 'none')])
  store.clear
  expect(nil, store.read('r'))
end
puts 'all passed'
