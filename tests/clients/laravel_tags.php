<?php

// Laravel's tags on phpredis. Each tag has a set of the keys that were stored with it.

require 'expect.php';
require 'Illuminate/Container/autoload.php';
require 'Illuminate/Cache/autoload.php';
require 'Illuminate/Redis/autoload.php';

$server = ['host' => getenv('HOST'), 'port' => getenv('REDIS_PORT'), 'database' => 1];
$redis = new Illuminate\Redis\RedisManager(new Illuminate\Container\Container(), 'phpredis', ['default' => $server]);
$cache = new Illuminate\Cache\Repository(new Illuminate\Cache\RedisStore($redis, 'app'));

foreach (range(1, 2000) as $number) {
    $cache->tags(['people', 'players'])->put("player-$number", $number, 100);
}
$cache->tags('people')->forever('coach', 'Sam');
$cache->tags('places')->put('home', 'here', 100);
expect('7', $cache->tags(['people', 'players'])->get('player-7'));

$before = $redis->connection()->dbsize();
$cache->tags('people')->flush();
expect([null, null], [$cache->tags(['people', 'players'])->get('player-7'), $cache->tags('people')->get('coach')]);
expect('here', $cache->tags('places')->get('home'));
// The values themselves are gone, and so are the tag's two sets.
expect(2003, $before - $redis->connection()->dbsize());
echo "tags passed\n";
