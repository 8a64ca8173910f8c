<?php

// Laravel's cache store on phpredis, in database 1 as Laravel has it.

require 'expect.php';
require 'Illuminate/Container/autoload.php';
require 'Illuminate/Cache/autoload.php';
require 'Illuminate/Redis/autoload.php';

$server = ['host' => getenv('HOST'), 'port' => getenv('REDIS_PORT'), 'database' => 1];
$redis = new Illuminate\Redis\RedisManager(new Illuminate\Container\Container(), 'phpredis', ['default' => $server]);
$cache = new Illuminate\Cache\Repository(new Illuminate\Cache\RedisStore($redis, 'app'));

expect([true, false], [$cache->add('a', ['x' => 1], 100), $cache->add('a', 2, 100)]);
expect(true, $cache->putMany(['b' => 'text', 'c' => 3], 100));
expect(['a' => ['x' => 1], 'b' => 'text', 'none' => null], $cache->many(['a', 'b', 'none']));
expect(5, $cache->increment('c', 2));

$lock = $cache->lock('lock', 100);
expect([true, false], [$lock->get(), $cache->lock('lock', 100)->get()]);
expect([false, true], [$cache->lock('lock')->release(), $lock->release()]);

$limiter = new Illuminate\Cache\RateLimiter($cache);
$attempt = fn () => $limiter->attempt('sign-in', 2, fn () => true, 100);
expect([true, true, false], [$attempt(), $attempt(), $attempt()]);

$throttle = $redis->throttle('mail')->allow(2)->every(100)->block(0);
$send = fn () => $throttle->then(fn () => 'sent', fn () => 'held');
expect(['sent', 'sent', 'held'], [$send(), $send(), $send()]);

expect([true, null], [$cache->flush(), $cache->get('a')]);
echo "laravel passed\n";
